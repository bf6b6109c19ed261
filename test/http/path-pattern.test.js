import { expect, test } from 'vitest'
import { PathPatterns, patternOf } from '../../src/http/path-pattern.ts'

test.each([
  ['/products/17/', '/products/:id'],
  ['/api/v2/oauth2/user-info.json', '/api/v2/oauth2/user-info.json'],
  ['/orders/5f0c2a9e-7b1d-4c3e-9a8f-0123456789ab/items', '/orders/:id/items'],
  ['/blobs/deadbeefcafe', '/blobs/:id'],
  ['/share/kXqTzRwPbN', '/share/:id'],
  ['/users/ada@example.com;jsessionid=1', '/users/:id'],
  ['/a/b/c/d/e/f/g/h/i', '/a/b/c/d/e/f/g/h/…'],
])('%s is %s', (path, pattern) => expect(patternOf(path)).toBe(pattern))

test('a place with many words holds values, and its neighbours do not', () => {
  const patterns = new PathPatterns()
  for (const letter of 'abcdefghijklmnopqrstuvwxyz')
    for (const parent of ['/blog', '/api']) patterns.widen(`${parent}/${letter}`)
  expect(['/blog/a/likes', '/api/a', '/shop/a'].map((each) => patterns.widen(each))).toEqual([
    '/blog/:id/likes',
    '/api/a',
    '/shop/a',
  ])
})

test('vanity URLs leave a busy section its name', () => {
  const patterns = new PathPatterns()
  for (let i = 0; i < 3000; i++) patterns.widen(i % 10 === 9 ? '/search' : `/user${i}/posts`, 1)
  expect(['/search', '/user1/posts'].map((each) => patterns.widen(each))).toEqual(['/search', '/:id/posts'])
})
