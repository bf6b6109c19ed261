import { LRUCache } from 'lru-cache'

/** For what has been learnt about keys. An entry lasts for `lifetime` milliseconds, and the least used go first. */
export function keyTable<Value extends {}>(maxKeys: number, lifetime: number): LRUCache<string, Value> {
  // With `max`, a table would take all its room at start-up.
  return new LRUCache({ maxSize: maxKeys, sizeCalculation: () => 1, ttl: lifetime })
}
