// Loads certificates and keys, so that a bad one stops start-up instead of failing requests.
import { createPrivateKey, X509Certificate } from 'node:crypto'
import { createSecureContext } from 'node:tls'
import { messageOf, SetupError } from './error.js'
import type { Policy, Settings } from './schema.js'
import { readText } from './text.js'

/** PEM texts, or the paths of their files, by the names of Node's TLS options. */
export interface Pems {
  cert?: string
  key?: string
  ca?: string
}

/** `side` starts the names of the settings. */
export interface PemFiles {
  side: 'tls' | 'upstream'
  paths: Pems
}

export function listenerFiles({ tlsCert: cert, tlsKey: key }: Settings): PemFiles | undefined {
  return cert && key ? { side: 'tls', paths: { cert, key } } : undefined
}

export function upstreamFiles({ upstreamCert: cert, upstreamKey: key, upstreamCa: ca }: Policy): PemFiles | undefined {
  return cert || ca ? { side: 'upstream', paths: { ...(cert && key && { cert, key }), ...(ca && { ca }) } } : undefined
}

export function readPems({ side, paths: { cert, key, ca } }: PemFiles): Pems {
  return {
    ...(cert && key && { cert: readText(cert, `${side}Cert`), key: readText(key, `${side}Key`) }),
    ...(ca && { ca: readText(ca, `${side}Ca`) }),
  }
}

/** Throws unless they can be used together. */
export function checkPems({ side, paths }: PemFiles, pems: Pems): Pems {
  if (paths.ca) firstIn(pems.ca, paths.ca, `${side}Ca`)
  if (!paths.cert) return pems
  const certificate = firstIn(pems.cert, paths.cert, `${side}Cert`)
  try {
    createSecureContext(pems)
    // OpenSSL takes a key of another type than the certificate's, and then fails each handshake.
    if (!certificate.checkPrivateKey(createPrivateKey(pems.key ?? ''))) throw new Error('it is of another type')
  } catch (error) {
    throw new SetupError(
      `${side}Key: ${paths.key} is not an unencrypted PEM key for ${side}Cert (${messageOf(error)}).`,
    )
  }
  return pems
}

function firstIn(pem: string | undefined, path: string, setting: string): X509Certificate {
  try {
    return new X509Certificate(pem ?? '')
  } catch {
    throw new SetupError(`${setting}: ${path} holds no PEM certificate.`)
  }
}
