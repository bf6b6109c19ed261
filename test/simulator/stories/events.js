// Short forms for the events of a story. draw.js shows all that an event may have.

export const get = (at, by, target = '/a', more = {}) => ({ at, by, target, ...more })
export const post = (at, by, target = '/a', more = {}) => ({ at, by, target, method: 'POST', body: 'data', ...more })
export const trouble = (at, how, lasts, more = {}) => ({ at, do: 'trouble', how, lasts, ...more })
export const lifetime = (value, more = {}) => ({ lifetime: { 'cache-control': value, ...more } })
export const RANGE = { headers: { range: 'bytes=10-' } }
export const AGAIN = { revalidates: true }
