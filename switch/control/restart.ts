/**
 * What a switch with a state starts with. The later change wins: all comes back as it was, except
 * for the entries of the configuration file and the flags that have been edited since.
 *
 * @module
 */

import { isDeepStrictEqual } from "node:util";
import type { Declaration } from "../config/keys.ts";
import type { Declared } from "../config/settings.ts";
import type { State } from "../config/state.ts";
import type { PortSpec } from "../ports/spec.ts";
import { currentEntries } from "./containers.ts";
import { matchPorts, meaningOf, merge } from "./reload.ts";
import { keysThatReopen, meanTheSame } from "./update.ts";

/** A message names at most this many entries in a row. */
const MOST_NAMED = 10;

export interface Restart extends Declared {
  /**
   * The ports that were there before. One of these that cannot open does not stop the start. If
   * they do not all fit, they are admitted in this order: the edited ones, and then as saved.
   */
  readonly returning: ReadonlySet<PortSpec>;
}

export function planRestart({ running, declared: old }: State, next: Declared): Restart {
  const [earlier, entries] = currentEntries(old.ports, next.ports, running.ports);
  const before = new Map(earlier.map((spec) => [spec.name, spec]));
  const wasDeclared = ({ spec }: { spec: PortSpec }): boolean => before.has(spec.name);
  const isUnedited = (spec: PortSpec, name: string): boolean =>
    before.has(name) && meanTheSame(spec, before.get(name)!);
  const saved = running.ports.map((spec) => ({ spec }));
  const matches = matchPorts(saved, entries, wasDeclared);
  const edited: PortSpec[] = [];
  const declared = entries.flatMap((spec) => {
    const was = matches.get(spec)?.spec;
    if (was === undefined) return isUnedited(spec, spec.name) ? [] : [spec];
    if (isUnedited(spec, was.name)) return [was];
    if (keysThatReopen(was, spec).length === 0) edited.push(spec);
    return [spec];
  });
  const matched = new Set(matches.values());
  const added = saved.filter((port) => !wasDeclared(port) && !matched.has(port));
  return {
    ports: [...declared, ...added.map(({ spec }) => spec)],
    classes: mergeList(running.classes, old.classes, next.classes),
    tenants: mergeList(running.tenants, old.tenants, next.tenants),
    returning: new Set([...edited, ...running.ports]),
  };
}

function areAlike(a: Declaration, b: Declaration): boolean {
  return isDeepStrictEqual(meaningOf(a), meaningOf(b));
}

/** As on a reload, except that an entry that a command removed stays away until it is edited. */
function mergeList<T extends Declaration>(
  running: readonly T[],
  old: readonly T[],
  next: readonly T[],
): readonly T[] {
  const removed = old.filter(({ name }) => !running.some((entry) => entry.name === name));
  const without = (list: readonly T[]): T[] =>
    list.filter((entry) => !removed.some((other) => areAlike(entry, other)));
  return merge(running, without(old), without(next));
}

/** How a switch differs from what was declared, as "added port a, class b; removed port c". */
export function describeChanges(declared: Declared, running: Declared): string {
  const changes: Record<string, string[]> = { added: [], changed: [], removed: [] };
  function compare<T extends Declaration>(
    what: string,
    from: readonly T[],
    to: readonly T[],
    isSame: (a: T, b: T) => boolean,
  ): void {
    const left = new Map(from.map((entry) => [entry.name, entry]));
    for (const entry of to) {
      const old = left.get(entry.name);
      left.delete(entry.name);
      if (old && isSame(old, entry)) continue;
      changes[old ? "changed" : "added"].push(`${what} ${entry.name}`);
    }
    for (const name of left.keys()) changes.removed.push(`${what} ${name}`);
  }
  compare("port", declared.ports, running.ports, meanTheSame);
  compare("class", declared.classes, running.classes, areAlike);
  compare("tenant", declared.tenants, running.tenants, areAlike);
  return Object.entries(changes).filter(([, names]) => names.length > 0).map(([verb, names]) => {
    const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : "";
    return `${verb} ${names.slice(0, MOST_NAMED).join(", ")}${more}`;
  }).join("; ");
}
