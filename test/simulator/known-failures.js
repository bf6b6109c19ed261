// Faults that the simulator finds and that are not fixed yet, each as `{ name, seed }` with a seed that shows it. Random runs
// pass over every fault with such a name, so the list must be empty at a release.
export const KNOWN_FAILURES = []
