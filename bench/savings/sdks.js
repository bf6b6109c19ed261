// Imported only after `installPackages`, from here so that Node finds this folder's packages.
export { Octokit } from '@octokit/core'
export { paginateRest } from '@octokit/plugin-paginate-rest'
export { default as Stripe } from 'stripe'
