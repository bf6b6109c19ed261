// Each client has an address of its own, which reaches the proxy as a load balancer would tell it.

/** From a range that is kept for documentation, and that the proxy takes for the internet. */
export const visitor = (i) => ({ 'x-forwarded-for': `203.0.113.${i + 1}` })
export const service = (i) => ({ 'x-forwarded-for': `10.0.0.${i + 1}` })
