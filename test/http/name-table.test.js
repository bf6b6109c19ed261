import { expect, test } from 'vitest'
import { NameTable } from '../../src/http/name-table.ts'

test('a table of names gives each its own value, beyond its limits too', () => {
  const table = new NameTable((name) => name.toUpperCase())
  const names = ['', 'a', 'x'.repeat(100), ...Array.from({ length: 3000 }, (_, i) => `x-${i}-id`)]
  for (const _round of [1, 2]) expect(names.map((name) => table.get(name))).toEqual(names.map((n) => n.toUpperCase()))
})
