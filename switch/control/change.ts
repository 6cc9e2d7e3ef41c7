/** A change to a switch's ports: it takes effect whole, or fails and leaves them as they were. */

import { isDeepStrictEqual } from "node:util";
import { MAX_CLIENTS } from "../arbiter/board.ts";
import { Failure, quote, suggest, UsageError, withContext } from "../errors.ts";
import { checkSpec, OPTION_PREFIX, type PortSpec } from "../ports/spec.ts";
import { formatMac } from "../units.ts";
import type { Ready } from "./algorithms.ts";
import type { Port } from "./port.ts";
import type { Roster } from "./roster.ts";

const MAX_PORTS = MAX_CLIENTS;

/** The keys that can change while a port carries traffic, besides its algorithm's options. */
const LIVE_KEYS = ["weight", "priority", "rate", "algorithm", "queue", "overhead", "aggregate"];

export interface Update {
  readonly port: Port;
  readonly spec: PortSpec;
  /** Whether to read its algorithm's file again, and to give one that has failed another chance. */
  readonly reloads: boolean;
}

export interface Change {
  readonly add?: readonly PortSpec[];
  readonly update?: readonly Update[];
  readonly remove?: readonly Port[];
}

export interface Preparer {
  prepare(spec: PortSpec): Promise<Ready>;
  /** Everything is ready; these algorithms are about to be used. */
  beforeCommit(algorithms: readonly Ready[]): Promise<void>;
}

function isLive(key: string): boolean {
  return LIVE_KEYS.includes(key) || key.startsWith(OPTION_PREFIX);
}

/** Whether one SPEC can turn into the other without closing the port. */
export function differsOnlyLive(a: PortSpec, b: PortSpec): boolean {
  const fixedPart = ({ kind, address, keys }: PortSpec): unknown[] => {
    const fixed = Object.entries(keys).filter(([key]) => !isLive(key) && key !== "name");
    return [kind, address, Object.fromEntries(fixed)];
  };
  return isDeepStrictEqual(fixedPart(a), fixedPart(b));
}

/** What `port set` means. An empty value restores the default; a new algorithm has no old options. */
export function updateOf(port: Port, settings: Record<string, string>, folder: string): Update {
  return withContext(`Port ${quote(port.spec.name)}`, () => {
    const fixed = Object.keys(settings).find((key) => !isLive(key));
    if (fixed !== undefined) {
      throw new UsageError(
        `${quote(fixed)} cannot be set on an open port: ${suggest(fixed, LIVE_KEYS)}`,
      );
    }
    const merge = (keepsOptions: boolean): PortSpec => {
      const kept = Object.entries(port.spec.keys)
        .filter(([key]) => !(key in settings) && (keepsOptions || !key.startsWith(OPTION_PREFIX)));
      const given = Object.entries(settings).filter(([, value]) => value !== "");
      return checkSpec({ ...port.spec, keys: Object.fromEntries([...kept, ...given]) }, folder);
    };
    const spec = merge(merge(true).algorithm === port.spec.algorithm);
    const reloads = Object.keys(settings).some((key) =>
      key === "algorithm" || key.startsWith(OPTION_PREFIX)
    );
    return { port, spec, reloads };
  });
}

function refuseClashes(specs: readonly PortSpec[]): void {
  if (specs.length > MAX_PORTS) {
    throw new UsageError(
      `A switch has at most ${MAX_PORTS} ports: remove one, or run another switch`,
    );
  }
  const taken = new Set<string>();
  const claim = (what: string, cure: string): void => {
    if (taken.has(what)) throw new UsageError(`Two ports have ${what}: ${cure}`);
    taken.add(what);
  };
  for (const { name, mac } of specs) {
    claim(`the name ${quote(name)}`, "give one another with name=");
    if (mac) claim(`mac=${formatMac(mac)}`, "give each its own");
  }
}

function inContext<T>(spec: PortSpec, promise: Promise<T>): Promise<T> {
  return promise.catch((error) => {
    if (error instanceof Failure) error.message = `Port ${quote(spec.name)}: ${error.message}`;
    throw error;
  });
}

export async function applyChange(
  roster: Roster,
  preparer: Preparer,
  change: Change,
): Promise<Port[]> {
  const { add = [], update = [], remove = [] } = change;
  const staying = roster.ports.filter((port) => !remove.includes(port));
  refuseClashes([...staying.map(({ spec }) => spec), ...add]);

  const algorithms = new Map<PortSpec, Ready>();
  for (const spec of [...add, ...update.filter(({ reloads }) => reloads).map(({ spec }) => spec)]) {
    algorithms.set(spec, await inContext(spec, preparer.prepare(spec)));
  }

  // A port must close before another can open the same address, or if there is no number for both.
  const isCrowded = roster.ports.length + add.length > MAX_PORTS;
  const blocks = ({ spec: old }: Port, spec: PortSpec): boolean =>
    isCrowded || (old.kind === spec.kind && old.address === spec.address);
  const inTheWay = remove.filter((port) => add.some((spec) => blocks(port, spec)));
  const waiting = add.filter((spec) => inTheWay.some((port) => blocks(port, spec)));
  const opened: Port[] = [];
  const open = async (specs: readonly PortSpec[]): Promise<void> => {
    for (const spec of specs) {
      opened.push(await inContext(spec, roster.open(spec, algorithms.get(spec)!)));
    }
  };
  try {
    await open(add.filter((spec) => !waiting.includes(spec)));
    if (inTheWay.length > 0) await roster.commit([], [], inTheWay);
    await open(waiting);
    await preparer.beforeCommit([...algorithms.values()]);
  } catch (error) {
    await Promise.all(opened.map((port) => roster.close(port)));
    for (const { spec, algorithm } of inTheWay.filter((port) => !roster.ports.includes(port))) {
      await roster.commit([await roster.open(spec, algorithm)], [], []);
    }
    throw error;
  }

  for (const { port, spec, reloads } of update) {
    port.spec = spec;
    if (reloads) [port.algorithm, port.fault] = [algorithms.get(spec)!, undefined];
  }
  const changed = update.map(({ port }) => port);
  await roster.commit(opened, changed, remove.filter((port) => !inTheWay.includes(port)));
  return opened;
}
