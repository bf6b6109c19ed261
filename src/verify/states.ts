// The life of a flight's gate.
//
//   no-head ──head──▶ sampling ──sampled──▶ comparing
//      │                 │                      │
//      │                 └──────give-up─────────┴──▶ shut
//      └──plain-head──▶ open
//
// A retry takes it back to `no-head`, unless it is shut.

export type GateState =
  /** The leader's response has yet to begin. Witnesses can be called already. */
  | 'no-head'
  /** The response needs no proof, so every follower passes. */
  | 'open'
  /** It needs one, and too little of its body has been read to compare it with an earlier answer or a witness's. */
  | 'sampling'
  /** Witnesses are compared with it. A follower passes once an agreement covers it. */
  | 'comparing'
  /** Nothing more will be shown here, and the followers that are left are sent back. */
  | 'shut'

export type GateEvent = 'head' | 'plain-head' | 'sampled' | 'retry' | 'give-up'

const TRANSITIONS: Record<GateState, Partial<Record<GateEvent, GateState>>> = {
  'no-head': { head: 'sampling', 'plain-head': 'open', 'give-up': 'shut' },
  open: { retry: 'no-head' },
  sampling: { sampled: 'comparing', retry: 'no-head', 'give-up': 'shut' },
  comparing: { retry: 'no-head', 'give-up': 'shut' },
  shut: {},
}

export function stateAfter(state: GateState, event: GateEvent): GateState {
  return TRANSITIONS[state][event] ?? state
}
