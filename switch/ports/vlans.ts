/** Which VLANs a port carries. */

import { quote, UsageError } from "../errors.ts";
import { integerFrom, type Parser } from "../units.ts";

const MAX_VLAN = 4094;

export type VlanRange = readonly [first: number, last: number];

export interface VlanSettings {
  readonly vlan: number;
  readonly trunk: readonly VlanRange[];
}

export const parseVlan: Parser<number> = integerFrom(1, MAX_VLAN);

/** Reads `10+20+30-39`, or `all`. */
export function parseTrunk(text: string): VlanRange[] {
  if (text === "all") return [[1, MAX_VLAN]];
  return text.split(/[+,]/).map((part) => {
    const [, first, last = first] = part.match(/^\s*(\d+)\s*(?:-\s*(\d+)\s*)?$/) ?? [];
    if (first === undefined || Number(first) > Number(last)) {
      throw new UsageError(`${quote(text)} is not a list of VLANs: write 10+20+30-39, or all`);
    }
    return [parseVlan(first), parseVlan(last)];
  });
}

function rangesOf({ vlan, trunk }: VlanSettings): VlanRange[] {
  return [[vlan, vlan], ...trunk];
}

export function shareAVlan(a: VlanSettings, b: VlanSettings): boolean {
  return a.vlan === b.vlan ||
    rangesOf(a).some(([first, last]) =>
      rangesOf(b).some(([from, to]) => first <= to && from <= last)
    );
}

/** A byte for each of the 4096 values in a tag: 1 if the port carries that VLAN. */
export function membershipOf(settings: VlanSettings): Uint8Array {
  const carries = new Uint8Array(4096);
  for (const [first, last] of rangesOf(settings)) carries.fill(1, first, last + 1);
  return carries;
}
