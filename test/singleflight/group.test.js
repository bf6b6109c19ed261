import fc from 'fast-check'
import { expect, test, vi } from 'vitest'
import { Group } from '../../src/index.ts'

function gate() {
  const control = {}
  control.work = vi.fn(
    (signal) => new Promise((resolve, reject) => Object.assign(control, { signal, resolve, reject })),
  )
  return control
}

test('callers of one key share one run, and are told so', async () => {
  const [group, run] = [new Group(), gate()]
  const callers = [1, 2, 3].map(() => group.do('a', run.work))
  expect(await group.do('b', () => 'other')).toEqual({ value: 'other', shared: false, duplicates: 0 })
  run.resolve('value')
  expect(await Promise.all(callers)).toEqual(Array(3).fill({ value: 'value', shared: true, duplicates: 2 }))
  expect([run.work.mock.calls.length, group.size]).toEqual([1, 0])
})

test('an error reaches all callers, and a throw does not wedge the key', async () => {
  const group = new Group()
  const error = new Error('no')
  const thrower = () => {
    throw error
  }
  expect(await Promise.allSettled([group.do('a', thrower), group.do('a', thrower)])).toEqual(
    Array(2).fill({ status: 'rejected', reason: error }),
  )
  expect((await group.do('a', () => 1)).value).toBe(1)
})

test('the work is aborted when the last caller leaves, and not before', async () => {
  const [group, run] = [new Group(), gate()]
  const [first, second] = [new AbortController(), new AbortController()]
  const callers = [first, second].map(({ signal }) => group.do('a', run.work, { signal }))
  first.abort('first left')
  await expect(callers[0]).rejects.toBe('first left')
  expect(run.signal.aborted).toBe(false)
  second.abort('second left')
  await expect(callers[1]).rejects.toBe('second left')
  expect([run.signal.aborted, group.size]).toEqual([true, 0])
})

test('a caller that has left already starts nothing', async () => {
  const run = gate()
  await expect(new Group().do('a', run.work, { signal: AbortSignal.abort('gone') })).rejects.toBe('gone')
  expect(run.work).not.toHaveBeenCalled()
})

test('a forgotten call answers its own callers and leaves its successor in place', async () => {
  const [group, old, fresh] = [new Group(), gate(), gate()]
  const early = group.do('a', old.work)
  group.forget('a')
  const late = group.do('a', fresh.work)
  old.resolve('old')
  expect((await early).value).toBe('old')
  const later = group.do('a', old.work)
  fresh.resolve('fresh')
  expect([(await late).value, (await later).value]).toEqual(['fresh', 'fresh'])
})

test('a caller that throws while it is served fails alone', () => {
  const call = new Group().start('a', { abort() {} })
  const error = new Error('bug')
  const faulty = { resolve: vi.fn().mockThrow(error), reject: vi.fn() }
  const sound = { resolve: vi.fn(), reject: vi.fn() }
  call.join(faulty)
  call.join(sound)
  call.resolve('value')
  expect([faulty.reject.mock.calls, sound.resolve.mock.calls, sound.reject.mock.calls]).toEqual([
    [[error]],
    [['value', 1]],
    [],
  ])
})

test('any order of join, leave, forget and finish settles each caller once, with its own call', () => {
  const step = fc.tuple(
    fc.constantFrom('join', 'join', 'leave', 'forget', 'resolve', 'reject'),
    fc.constantFrom('a', 'b'),
    fc.nat(),
  )
  const property = fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
    const group = new Group()
    const [runs, callers, open] = [[], [], new Map()]
    const close = (run) => open.get(run.key) === run && open.delete(run.key)
    const waiting = (run) => callers.filter((caller) => caller.run === run && !caller.expected)
    const finish = (run, how) => {
      for (const caller of waiting(run)) caller.expected = [[how, run.id]]
      close(run)
      run.call[how](run.id)
    }
    const join = (key) => {
      if (!open.has(key)) {
        const run = { key, id: runs.length, aborts: 0, expectedAborts: 0 }
        run.call = group.start(key, { abort: () => run.aborts++ })
        runs.push(run)
        open.set(key, run)
      }
      const events = []
      const caller = {
        run: open.get(key),
        events,
        resolve: (id) => events.push(['resolve', id]),
        reject: (id) => events.push(['reject', id]),
      }
      callers.push(caller)
      group.get(key).join(caller)
    }
    const leave = (caller) => {
      if (!caller.expected && waiting(caller.run).length === 1) {
        caller.run.expectedAborts++
        close(caller.run)
      }
      caller.expected ??= []
      caller.run.call.leave(caller)
    }
    for (const [action, key, pick] of steps) {
      if (action === 'join') join(key)
      else if (action === 'forget') {
        group.forget(key)
        open.delete(key)
      } else if (runs.length === 0) continue
      else if (action === 'leave') leave(callers[pick % callers.length])
      else finish(runs[pick % runs.length], action)
      for (const each of ['a', 'b']) expect(group.get(each)).toBe(open.get(each)?.call)
    }
    for (const run of runs) finish(run, 'resolve')
    expect(callers.map(({ events }) => events)).toEqual(callers.map(({ expected }) => expected))
    expect(runs.map(({ aborts }) => aborts)).toEqual(runs.map(({ expectedAborts }) => expectedAborts))
    expect(group.size).toBe(0)
  })
  fc.assert(property, { seed: 1, numRuns: 300 })
})
