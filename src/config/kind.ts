// A kind of value that a setting can have. Each reads both a file's typed value and a flag's or variable's text.

export type Scalar = string | number

export interface Kind<In, Out> {
  /** The shapes that are accepted, for validation and for the JSON Schema. */
  shape: 'scalar' | 'boolean' | 'list' | 'map' | 'plugins'
  /** Completes "expected ..." in an error. */
  expected: string
  /** Stands for the value in `--help`. */
  placeholder: string
  /** Gives undefined for a value that is not of this kind. A relative path starts from `directory`. */
  parse(value: In, directory?: string): Out | undefined
  /** The value as a person would write it. */
  show?(value: Out): unknown
  /** What to write instead of this text, where that can be guessed. */
  hint?(text: string): string | undefined
}

export function textual<Out>(
  placeholder: string,
  expected: string,
  parse: (text: string, directory: string) => Out | undefined,
): Kind<Scalar, Out> {
  return {
    shape: 'scalar',
    placeholder,
    expected,
    parse: (value, directory = '.') => parse(String(value).trim(), directory),
  }
}

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

export function hasShape({ shape }: Kind<unknown, unknown>, value: unknown): boolean {
  const isScalar = (item: unknown): boolean => typeof item === 'string' || Number.isFinite(item)
  if (isMapping(value)) return shape === 'map'
  if (!Array.isArray(value)) return isScalar(value) || (shape === 'boolean' && typeof value === 'boolean')
  if (shape === 'plugins') return value.every((item) => typeof item === 'string' || typeof item === 'function')
  return shape === 'list' && value.every(isScalar)
}

export function isList({ shape }: Kind<unknown, unknown>): boolean {
  return shape === 'list' || shape === 'plugins'
}

/** Reads a number in any of YAML's forms, or with underscores between its thousands. */
export function numberIn(text: string): number {
  if (/^\d{1,3}(_\d{3})+$/.test(text)) return Number(text.replaceAll('_', ''))
  return /^(\+?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|0x[\da-f]+|0o[0-7]+)$/i.test(text) ? Number(text) : Number.NaN
}
