import { readFile } from 'node:fs/promises'
import { connection } from 'next/server'

export default async function Page() {
  // Without this the page would be rendered once, by the build.
  await connection()
  return <h1>{await readFile(process.env.HEADLINE_FILE, 'utf8')}</h1>
}
