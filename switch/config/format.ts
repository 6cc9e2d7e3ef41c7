/** Writes a configuration file that reads back as the same settings, ports, classes and tenants. */

import { printable } from "../common/errors.ts";
import type { Keys } from "./keys.ts";
import type { Declared, GivenSettings } from "./settings.ts";

const NANOSECONDS_IN = { min: 60e9, s: 1e9, ms: 1e6, us: 1e3, ns: 1 };

/** Ports that cannot open would stop a start, so those named in `unopened` are written as comments. */
export function formatConfig(
  given: GivenSettings,
  { ports, classes, tenants }: Declared,
  unopened: ReadonlyMap<string, string> = new Map(),
): string {
  const tables = [
    linesOf({ version: "1", ...textsOf(given) }),
    ...tenants.map(({ name, keys }) => ["[[tenant]]", ...linesOf({ name, ...keys })]),
    ...classes.map(({ name, keys }) => ["[[class]]", ...linesOf({ name, ...keys })]),
    ...ports.map(({ name, kind, address, keys }) => {
      const lines = ["[[port]]", ...linesOf({ kind, address, ...keys })];
      if (!unopened.has(name)) return lines;
      const why = printable(`${name} cannot open: ${unopened.get(name)}`);
      return [why, ...lines].map((line) => `# ${line}`);
    }),
  ];
  return tables.map((lines) => `${lines.join("\n")}\n`).join("\n");
}

function textsOf(given: GivenSettings): Keys {
  const { metrics, ageing, "scan-interval": scan, "drain-interval": drain } = given;
  const host = metrics?.hostname.includes(":") ? `[${metrics.hostname}]` : metrics?.hostname;
  const settings = {
    ...given,
    "metrics": metrics && `${host}:${metrics.port}`,
    "ageing": exactTime(ageing),
    "scan-interval": exactTime(scan),
    "drain-interval": exactTime(drain),
  };
  return Object.fromEntries(
    Object.entries(settings).flatMap(([key, value]) =>
      value === undefined ? [] : [[key, String(value)]]
    ),
  );
}

function exactTime(seconds: number | undefined): string | undefined {
  if (seconds === undefined) return undefined;
  const time = Math.round(seconds * 1e9);
  const [unit, size] = Object.entries(NANOSECONDS_IN).find(([, size]) => time % size === 0)!;
  return time === 0 ? "0us" : `${time / size}${unit}`;
}

/** The file takes these only as text, even if they are all digits. */
const TEXT_KEYS = ["name", "address", "mode"];

function linesOf(keys: Keys): string[] {
  return Object.entries(keys).map(([key, value]) => {
    // Only the first dot, as in option.quantum, opens a table.
    const path = key.split(/\.(.*)/s, 2).map((part) => /^[\w-]+$/.test(part) ? part : quoted(part));
    const isNumber = /^(0|[1-9]\d{0,8})$/.test(value) && !TEXT_KEYS.includes(key);
    return `${path.join(".")} = ${isNumber ? value : quoted(value)}`;
  });
}

/** A TOML string, which is a JSON string with every control character escaped. */
function quoted(text: string): string {
  return JSON.stringify(text.toWellFormed())
    .replace(/\p{Cc}/gu, (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, "0")}`);
}
