// A mock of the service that signs a registry's tokens, since Distribution has none. No two of its tokens are equal.
import { randomUUID, sign, X509Certificate } from 'node:crypto'
import { copyFileSync, readFileSync } from 'node:fs'
import express from 'express'
import { makeCertificate } from '../certificate.js'
import { scratch } from '../processes.js'
import { serve } from '../savings/serve.js'

/** In seconds. It is the least that the protocol allows. */
const LIFETIME = 60
const NAMES = { iss: 'tokens', aud: 'registry' }
const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
export const passwordOf = (user) => `${user}-password`

/** `rightsOf` gives the actions that a user, or nobody, may take on a repository. */
export async function startTokenService(realm, rightsOf) {
  const { tlsCert, tlsKey } = makeCertificate()
  const [key, rootcertbundle] = [readFileSync(tlsKey), `${scratch}/tokens.pem`]
  copyFileSync(tlsCert, rootcertbundle)
  const head = encode({
    typ: 'JWT',
    alg: 'ES256',
    x5c: [new X509Certificate(readFileSync(tlsCert)).raw.toString('base64')],
  })

  const tokenFor = (user, scopes) => {
    const access = scopes.map((scope) => {
      const [type, name, actions] = scope.split(':')
      return { type, name, actions: actions.split(',').filter((action) => rightsOf(user, name).includes(action)) }
    })
    const now = Math.floor(Date.now() / 1000)
    const signed = `${head}.${encode({ ...NAMES, sub: user, nbf: now, exp: now + LIFETIME, jti: randomUUID(), access })}`
    return `${signed}.${sign('sha256', Buffer.from(signed), { key, dsaEncoding: 'ieee-p1363' }).toString('base64url')}`
  }
  // skopeo asks by GET, and the protocol's OAuth form by POST.
  const app = express().all('/token', express.urlencoded(), ({ headers, query, body }, res) => {
    const basic = atob(headers.authorization?.slice('Basic '.length) ?? '').split(':')
    const [user, password] = body ? [body.username, body.password] : basic
    if (user && password !== passwordOf(user)) return res.sendStatus(401)
    const token = tokenFor(user, [(body ?? query).scope ?? []].flat())
    res.set('cache-control', 'no-store').json({ token, expires_in: LIFETIME, issued_at: new Date() })
  })
  const auth = { token: { realm, service: NAMES.aud, issuer: NAMES.iss, rootcertbundle } }
  return { ...(await serve(app)), auth, tokenFor }
}
