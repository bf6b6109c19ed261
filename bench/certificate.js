import { execFileSync } from 'node:child_process'
import { scratch } from './processes.js'

/** Self-signed, as the proxy's settings name it. */
export function makeCertificate() {
  const [tlsCert, tlsKey] = [`${scratch}/cert.pem`, `${scratch}/key.pem`]
  const kind = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-subj', '/CN=localhost']
  execFileSync('openssl', ['req', '-x509', ...kind, '-out', tlsCert, '-keyout', tlsKey], { stdio: 'ignore' })
  return { tlsCert, tlsKey }
}
