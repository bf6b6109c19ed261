// Each story is the shrunk run of a fault that has been fixed.
import { readdirSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { simulate } from './simulate.js'
import { storyOf } from './story.js'
import { loadProduct } from './world/process.js'

const product = await loadProduct()

for (const file of readdirSync(new URL('stories/', import.meta.url)).filter((name) => name !== 'events.js')) {
  const { default: stories } = await import(`./stories/${file.replace('.js', '')}.js`)
  describe(file, () => {
    test.each(Object.entries(stories))('%s', async (_, scenario) => {
      const { history, faults } = await simulate(product, scenario)
      expect(faults.map((fault) => storyOf(history, fault))).toEqual([])
    })
  })
}
