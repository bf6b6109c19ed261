// Imported only after `installPackages`, from here so that Node finds this folder's packages.
export { createPublicClient, http } from 'viem'
