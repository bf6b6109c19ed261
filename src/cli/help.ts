import { defaultOf } from '../config/describe.js'
import {
  flagOf,
  policySettings,
  processSettings,
  ROUTES_HELP,
  type Setting,
  type Table,
  topLevelSettings,
} from '../config/schema.js'

const WIDTH = 100
const INDENT = 38
/** The settings that most people need. They come first, and only there. */
const COMMON = ['upstream', 'auto', 'preserveHost', 'host', 'port', 'trustProxy', 'cache', 'hold']

function entry(term: string, text: string): string {
  const lines = text.match(new RegExp(`\\S.{0,${WIDTH - INDENT - 1}}(?=\\s|$)`, 'g')) ?? []
  return `  ${term}`.padEnd(INDENT - 1).concat(' ', lines.join(`\n${' '.repeat(INDENT)}`))
}

function otherKeysOf(table: Table): string[] {
  return Object.keys(table).filter((key) => !COMMON.includes(key))
}

function entries(keys: string[]): string {
  return keys
    .map((key) => {
      const setting = topLevelSettings[key] as Setting
      const { placeholder } = setting.kind
      return entry(
        placeholder
          ? `${key === 'port' ? '-p, ' : ''}${flagOf(key)} <${placeholder}>`
          : `--[no-]${flagOf(key).slice(2)}`,
        `${setting.help} Default: ${defaultOf(setting)}.`,
      )
    })
    .join('\n')
}

export function helpText(): string {
  return `Turns many identical concurrent requests into one upstream fetch.

Example:
  singleflight-proxy localhost:3000 --preserve-host --auto
  Then send clients to port 8080, and open the status page at http://localhost:9464/.

Usage:
${entry('singleflight-proxy [url] [flags]', 'Run the proxy before that upstream, such as localhost:3000.')}
${entry('singleflight-proxy check [flags]', 'Check the settings, and print each with where it came from.')}
${entry('singleflight-proxy advice [flags]', 'Ask a running proxy what keeps its requests apart.')}
${entry('singleflight-proxy advice --yaml', 'Print a config file with that advice applied. Add --all to include the changes that come with a question.')}
${entry('singleflight-proxy advice --apply', 'Put the advice into the file that --config names. On a terminal it asks each question.')}
${entry('singleflight-proxy explain <url>', 'Say how one request would be treated, without sending it. It takes -X, -H and -d as curl does.')}
${entry('singleflight-proxy demo [--serve]', 'Compare a burst with and without the proxy. --serve stays up.')}

What most people need:
${entries(COMMON)}

Each flag is also a variable (--admin-port is SFP_ADMIN_PORT) and a key in the file (adminPort).
Flags beat the environment, which beats .env, which beats the file. SFP_ADMIN_TOKEN_FILE and
the like read a value from a file.

General:
${entry('-c, --config <file>', 'A YAML or JSON file of settings. SIGHUP reloads its routes and policy.')}
${entry('--routes <json>', ROUTES_HELP)}
${entry('-h, --help', 'Show this help.')}
${entry('-v, --version', 'Show the version.')}

More settings of the process, which change only at a restart:
${entries(otherKeysOf(processSettings))}

More policy settings, which routes inherit:
${entries(otherKeysOf(policySettings))}
`
}
