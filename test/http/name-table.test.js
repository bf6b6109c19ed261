import { expect, test } from 'vitest'
import { NameTable } from '../../src/http/name-table.ts'

test('a table of names gives each its own value, beyond its limits too', () => {
  const table = new NameTable((name) => name.toUpperCase())
  const names = ['', 'a', 'x'.repeat(100), ...Array.from({ length: 3000 }, (_, i) => `x-${i}-id`)]
  for (const _round of [1, 2]) expect(names.map((name) => table.get(name))).toEqual(names.map((n) => n.toUpperCase()))
})

test('a name in bytes is not taken for another that begins and ends like it', () => {
  const table = new NameTable((name) => name.toUpperCase())
  const names = ['', 'a', 'X-Ab-Id', 'X-aB-Id', 'X-Ab-Id', 'X-Ab-Id', 'x-\xe9-id', `x${'y'.repeat(256)}-id`, 'x-id']
  for (const name of [...names, ...Array.from({ length: 3000 }, (_, i) => `x-${i % 1500}-id`)])
    expect(table.entryFor(Buffer.from(name, 'latin1'))).toEqual({ name, value: name.toUpperCase() })
})
