// The JSON-RPC methods that read, and keep no state for their caller.

/**
 * From github.com/ethereum/execution-apis. Filters keep a cursor, and `eth_getTransactionCount` gives the nonce of the
 * caller's next transaction, so those are left out. So is all that signs or sends.
 */
const ETHEREUM = [
  ...['eth_accounts', 'eth_blobBaseFee', 'eth_blockNumber', 'eth_call', 'eth_chainId', 'eth_coinbase'],
  ...['eth_createAccessList', 'eth_estimateGas', 'eth_feeHistory', 'eth_gasPrice', 'eth_getBalance'],
  ...['eth_getBlockByHash', 'eth_getBlockByNumber', 'eth_getBlockReceipts', 'eth_getBlockTransactionCountByHash'],
  ...['eth_getBlockTransactionCountByNumber', 'eth_getCode', 'eth_getLogs', 'eth_getProof', 'eth_getStorageAt'],
  ...['eth_getTransactionByBlockHashAndIndex', 'eth_getTransactionByBlockNumberAndIndex', 'eth_getTransactionByHash'],
  ...['eth_getTransactionReceipt', 'eth_maxPriorityFeePerGas', 'eth_simulateV1', 'eth_syncing', 'net_version'],
]

/** From solana.com/docs/rpc/http: all but `sendTransaction` and `requestAirdrop`. */
const SOLANA = [
  ...['getAccountInfo', 'getBalance', 'getBlock', 'getBlockCommitment', 'getBlockHeight', 'getBlockProduction'],
  ...['getBlocks', 'getBlocksWithLimit', 'getBlockTime', 'getClusterNodes', 'getEpochInfo', 'getEpochSchedule'],
  ...['getFeeForMessage', 'getFirstAvailableBlock', 'getGenesisHash', 'getHealth', 'getHighestSnapshotSlot'],
  ...['getIdentity', 'getInflationGovernor', 'getInflationRate', 'getInflationReward', 'getLargestAccounts'],
  ...['getLatestBlockhash', 'getLeaderSchedule', 'getMaxRetransmitSlot', 'getMaxShredInsertSlot'],
  ...['getMinimumBalanceForRentExemption', 'getMultipleAccounts', 'getProgramAccounts', 'getRecentPerformanceSamples'],
  ...['getRecentPrioritizationFees', 'getSignaturesForAddress', 'getSignatureStatuses', 'getSlot', 'getSlotLeader'],
  ...['getSlotLeaders', 'getStakeMinimumDelegation', 'getSupply', 'getTokenAccountBalance'],
  ...['getTokenAccountsByDelegate', 'getTokenAccountsByOwner', 'getTokenLargestAccounts', 'getTokenSupply'],
  ...['getTransaction', 'getTransactionCount', 'getVersion', 'getVoteAccounts', 'isBlockhashValid'],
  ...['minimumLedgerSlot', 'simulateTransaction'],
]

/**
 * From the blockchain commands of Bitcoin Core, and `getrawtransaction`. The name is no guide here: `getblockfrompeer`
 * acts, and so does the wallet's `getnewaddress`.
 */
const BITCOIN = [
  ...['getbestblockhash', 'getblock', 'getblockchaininfo', 'getblockcount', 'getblockfilter', 'getblockhash'],
  ...['getblockheader', 'getblockstats', 'getchaintips', 'getchaintxstats', 'getdeploymentinfo', 'getdifficulty'],
  ...['getrawtransaction', 'gettxout', 'gettxoutsetinfo'],
]

/** From `ClientRequest` in the schema of the Model Context Protocol. A tool may do anything, and a ping keeps a session. */
const MCP = [
  ...['completion/complete', 'prompts/get', 'prompts/list', 'resources/list', 'resources/read'],
  ...['resources/templates/list', 'server/discover', 'tools/list'],
]

export const MCP_READS: ReadonlySet<string> = new Set(MCP)
export const KNOWN_READS: ReadonlySet<string> = new Set([...ETHEREUM, ...SOLANA, ...BITCOIN, ...MCP])
