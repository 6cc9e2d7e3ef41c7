/** What SIGHUP does: applies the difference between two readings of the configuration file. */

import { isDeepStrictEqual } from "node:util";
import { DEFAULT_ALGORITHM } from "../../plugins/loader.ts";
import { quote, UsageError } from "../errors.ts";
import type { PortSpec } from "../ports/spec.ts";
import { type Change, differsOnlyLive, type Update } from "./change.ts";
import type { Config } from "./config.ts";
import type { Engine } from "./engine.ts";
import type { Port } from "./port.ts";
import { type GivenSettings, SWITCH_KEYS, type SwitchKey } from "./settings.ts";

/** A port whose table is as it was stays as it is, with whatever `port set` has done to it. */
function difference(
  ports: readonly Port[],
  old: Config,
  next: Config,
  newDefault: boolean,
): Change {
  const before = new Map(old.ports.map((spec) => [spec.name, spec]));
  const after = new Set(next.ports.map(({ name }) => name));
  const unclaimed = new Map(ports.map((port) => [port.spec.name, port]));
  const add: PortSpec[] = [];
  const update = new Map<Port, Update>();
  const remove = ports.filter(({ spec: { name } }) => before.has(name) && !after.has(name));
  for (const spec of next.ports) {
    const port = unclaimed.get(spec.name);
    unclaimed.delete(spec.name);
    if (port === undefined) add.push(spec);
    else if (isDeepStrictEqual(spec, before.get(spec.name))) continue;
    else if (differsOnlyLive(port.spec, spec)) update.set(port, { port, spec, reloads: true });
    else {
      remove.push(port);
      add.push(spec);
    }
  }
  for (const port of newDefault ? ports : []) {
    if (port.spec.algorithm !== undefined || remove.includes(port) || update.has(port)) continue;
    update.set(port, { port, spec: port.spec, reloads: true });
  }
  return { add, update: [...update.values()], remove };
}

/** `flags` go before the file. Resolves to a summary; rejects with nothing changed. */
export async function reload(
  engine: Engine,
  old: Config,
  next: Config,
  flags: GivenSettings,
): Promise<string> {
  const [before, after] = [old, next].map(({ given }) => ({ ...given, ...flags }));
  const fixed = (Object.keys(SWITCH_KEYS) as SwitchKey[])
    .find((key) => key !== "algorithm" && !isDeepStrictEqual(before[key], after[key]));
  if (fixed) {
    throw new UsageError(`${quote(fixed)} cannot change while the switch runs: restart it`);
  }

  const algorithm = after.algorithm ?? DEFAULT_ALGORITHM;
  const newDefault = algorithm !== engine.defaultAlgorithm;
  let change: Change = {};
  await engine.change(
    () => change = difference(engine.roster.ports, old, next, newDefault),
    newDefault ? algorithm : undefined,
  );
  const { add = [], update = [], remove = [] } = change;
  return `${add.length} opened, ${update.length} changed, ${remove.length} closed`;
}
