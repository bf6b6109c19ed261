// The class of the HTTP/1.1 server's requests.
import { IncomingMessage } from 'node:http'
import { canBeHandedOver } from './upgrade-offer.js'

const OFFERS_UPGRADE = Symbol('offersUpgrade')

export class IncomingRequest extends IncomingMessage {
  // Node's constructor sets `upgrade` before a class field would exist.
  declare [OFFERS_UPGRADE]: boolean

  /** Whether Node hands the socket over. */
  get upgrade(): boolean {
    return this[OFFERS_UPGRADE] && canBeHandedOver(this)
  }

  set upgrade(value: boolean) {
    this[OFFERS_UPGRADE] = value
  }

  /** Node drops what is pipelined behind an offer whose socket it keeps. */
  get mustBeLast(): boolean {
    return this[OFFERS_UPGRADE] && !this.upgrade
  }
}
