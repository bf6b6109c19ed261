// Prefixes and exact paths, found in time that depends on their depth and not on their number.
import { isParameter } from '../config/addresses.js'

interface Node<Value> {
  literals: Map<string, Node<Value>>
  /** For a `:name` segment. */
  any?: Node<Value>
  prefix?: Value
  exact?: Value
}

export class PathTree<Value> {
  readonly #root: Node<Value> = { literals: new Map() }

  add(pattern: string, kind: 'prefix' | 'exact', value: Value): void {
    let node = this.#root
    for (const segment of pattern.split('/').filter(Boolean)) {
      const next = (isParameter(segment) ? node.any : node.literals.get(segment)) ?? { literals: new Map() }
      if (isParameter(segment)) node.any = next
      else node.literals.set(segment, next)
      node = next
    }
    node[kind] = value
  }

  /** An exact path, or else the longest prefix. Among equals, the one whose first differing segment is literal. */
  find(path: string): Value | undefined {
    let found: Value | undefined
    let foundDepth = -1
    const visit = (node: Node<Value>, at: number, depth: number): Value | undefined => {
      if (node.prefix !== undefined && depth > foundDepth) [found, foundDepth] = [node.prefix, depth]
      if (at >= path.length - 1) return node.exact
      const slash = path.indexOf('/', at + 1)
      const end = slash === -1 ? path.length : slash
      const literal = node.literals.size > 0 ? node.literals.get(path.slice(at + 1, end)) : undefined
      return (
        (literal && visit(literal, end, depth + 1)) ??
        (node.any && end > at + 1 ? visit(node.any, end, depth + 1) : undefined)
      )
    }
    return visit(this.#root, 0, 0) ?? found
  }
}
