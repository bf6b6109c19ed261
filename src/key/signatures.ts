// Nothing is taken out of a request that signs it, or the origin would refuse the signature.

/** The headers that can say what a signature covers. */
export const SIGNATURE_HEADERS = ['authorization', 'signature', 'signature-input']

/** AWS's SigV4 and its kin in a header or a presigned URL, RFC 9421, and the draft before that. */
const LIST = /signedheaders=[^&, ]*|\([^()]*\)|\bheaders="[^"]*"/gi
const IN_URL = /signedheaders=[^&]*/gi

/** `headers` are the values of those above. It errs towards yes, which only costs sharing. */
export function isSigned(name: string, headers: string | undefined, target: string): boolean {
  // Azure Storage signs every precondition without saying so.
  if (name !== 'cookie' && headers?.includes('SharedKey ')) return true
  const lists = [...(headers?.match(LIST) ?? []), ...(target.match(IN_URL) ?? [])]
  return lists.some((list) => list.toLowerCase().includes(name))
}
