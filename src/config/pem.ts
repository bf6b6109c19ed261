// Loads certificates and keys, so that a bad one stops start-up instead of failing requests.
import { X509Certificate } from 'node:crypto'
import { createSecureContext } from 'node:tls'
import { messageOf, SetupError } from './error.js'
import type { Settings } from './schema.js'
import { readText } from './text.js'

export interface Identity {
  cert: string
  key: string
}

export function readIdentity({ tlsCert, tlsKey }: Settings): Identity | undefined {
  if (!tlsCert || !tlsKey) return undefined
  const identity = { cert: readCertificates(tlsCert, 'tlsCert'), key: readText(tlsKey, 'tlsKey') }
  try {
    createSecureContext(identity)
  } catch (error) {
    throw new SetupError(`tlsKey: ${tlsKey} is not an unencrypted PEM key for tlsCert (${messageOf(error)}).`)
  }
  return identity
}

export function readCertificates(path: string, key: string): string {
  const pem = readText(path, key)
  try {
    new X509Certificate(pem)
  } catch {
    throw new SetupError(`${key}: ${path} holds no PEM certificate.`)
  }
  return pem
}
