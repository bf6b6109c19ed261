// Each story is the shrunk run of a fault that has been fixed.
import { describe, expect, test } from 'vitest'
import { simulate } from './simulate.js'
import { storyOf } from './story.js'
import { STORIES } from './variations.js'
import { loadProduct } from './world/process.js'

const product = await loadProduct()

describe.each(Object.entries(STORIES))('%s', (_, stories) => {
  test.each(Object.entries(stories))('%s', async (_, scenario) => {
    const { history, faults } = await simulate(product, scenario)
    expect(faults.map((fault) => storyOf(history, fault))).toEqual([])
  })
})
