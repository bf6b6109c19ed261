// The visitors that a run chooses from. Ann owns the documents, and the addresses up to 10.0.0.6 are the staff's.

const DESKTOP = 'Mozilla/5.0 (Windows NT 10.0) Chrome/140'
const PHONE = 'Mozilla/5.0 (iPhone) Mobile Safari/605'
const MAC = 'Mozilla/5.0 (Macintosh) Firefox/140'

export const PEOPLE = {
  ann: { address: '10.0.0.1', agent: DESKTOP, cookies: { sid: 'ann.0' }, team: 'red' },
  bob: { address: '203.0.113.2', agent: PHONE, cookies: { sid: 'bob.0', _ga: 'GA1.2' }, team: 'red' },
  cat: { address: '10.0.0.3', agent: 'curl/8', headers: { authorization: 'Bearer cat' }, team: 'blue' },
  dan: { address: '10.0.0.4', agent: 'sdk/2', headers: { 'x-shop-access-token': 'dan' }, team: 'blue' },
  eve: { address: '10.0.0.5', agent: DESKTOP },
  fay: { address: '10.0.0.6', agent: DESKTOP, cookies: { _ga: 'GA1.6' } },
  gus: { address: '10.0.0.9', agent: DESKTOP },
  hal: { address: '203.0.113.7', agent: PHONE, headers: { 'accept-language': 'de' } },
  ivy: { address: '198.51.100.8', agent: MAC, headers: { 'x-client-version': '2.1' } },
  /** He has a session, and is in no team until he signs in. */
  joe: { address: '198.51.100.9', agent: PHONE, cookies: { sid: 'joe.0', theme: 'dark' } },
  lee: { address: '198.51.100.11', agent: MAC },
  kim: { address: '198.51.100.10', agent: PHONE },
}

const DEVICES = [DESKTOP, PHONE, MAC, 'Mozilla/5.0 (Linux; Android 14) Mobile Chrome/140']

/** A name such as `visitor-17` stands for one of a crowd, each with an address of its own. */
export function personOf(name) {
  const number = Number(name.split('-')[1])
  return PEOPLE[name] ?? { address: `192.0.2.${number}`, agent: `${DEVICES[number % DEVICES.length]}.${number % 5}` }
}

export const isStaff = (address) => /^10\.0\.0\.[1-6]$/.test(address)
