/**
 * Whether a Map or Set whose entries come and go quickly should now be replaced by a copy. Ask after each deletion.
 *
 * V8 links a table that it has rehashed to its successor. Once one is in the old generation, all its successors and
 * their entries survive until a full collection. A copy breaks that chain. The odds keep the cost constant on average.
 * A table so large that a copy would hold the event loop is rehashed too seldom to need one.
 */
export function needsCompaction(table: { readonly size: number }): boolean {
  return table.size < 20_000 && Math.random() * (64 + 2 * table.size) < 1
}
