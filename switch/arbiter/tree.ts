/**
 * The shape of a link that has tenants or floors. The link is divided among branches, and each
 * branch among its flows. A branch is a tenant, or a port that has none.
 *
 * @module
 */

import type { Algorithm, Flow, Link } from "../../plugins/contract.ts";
import { MAX_LENGTH } from "../common/limits.ts";
import { BUILT_IN_BY_URL, builtInUrl, DEFAULT_ALGORITHM } from "../plugin_host/loader.ts";
import { type FlowPlan, type LinkPlan, unpackFlows } from "./plan.ts";

/** A scheduler holds at most this many bundles of a tenant, or turns of a flow that has a floor. */
export const WINDOW = 2;
/** A floor's advance is remembered for this many rounds of DRR, so for longer than any turn. */
const ADVANCE_ROUNDS = 8;
/** Seconds. Two schedulers could not decide on each packet of a link that sends them faster. */
const BUNDLE_TIME = 250e-9;
/** Fewer bytes than the least are not worth a bundle. The most is for links with no rate. */
const LEAST_BUNDLE = 128;
const MOST_BUNDLE = 4096;

/** One scheduler of the tree, and those that it chooses among. */
export interface Level {
  readonly algorithm: Algorithm;
  readonly link: Link;
  /** For each of `link.flows`, the part of the whole link that floors promise to it, or within it. */
  readonly floors: readonly number[];
}

export interface Branch {
  /** Its flows, by their indices in the link. */
  readonly flows: readonly number[];
  /** The part of the link that its own floor promises. */
  readonly floor: number;
  /** Absent if it has only one flow. */
  readonly level?: Level;
}

export interface Tree {
  readonly flows: readonly FlowPlan[];
  /** For each flow, the part of the link that its floor promises. */
  readonly floors: readonly number[];
  readonly branches: readonly Branch[];
  /** Chooses among the branches. */
  readonly top: Level;
  /** A tenant's bundle ends with the packet that brings it to this many bytes. */
  readonly bundleBytes: number;
}

export function treeOf(plan: LinkPlan, algorithm: Algorithm): Tree {
  const flows = unpackFlows(plan);
  const floors = flows.map(({ floor }) => floor / plan.rate);
  const byWeight = plan.sharing?.byWeight && plan.sharing.byBytes;
  const levelOf = (members: Flow[], floors: number[], needsWeights: boolean): Level => {
    const isOwn = byWeight || !needsWeights;
    return {
      algorithm: isOwn ? algorithm : BUILT_IN_BY_URL.get(builtInUrl(DEFAULT_ALGORITHM))!,
      link: { flows: members, options: isOwn ? { ...plan.options } : {} },
      floors,
    };
  };
  const asFlow = (index: number): Flow => {
    const { weight, maxLength, priority } = flows[index];
    return { weight, maxLength, priority, capacity: plan.slots };
  };

  const groups = Map.groupBy(flows.keys(), (index) => flows[index].tenant?.name ?? index);
  const branches = [...groups.values()].map((members): Branch => {
    const own = members.map((index) => floors[index]);
    return {
      flows: members,
      floor: (flows[members[0]].tenant?.floor ?? 0) / plan.rate,
      level: members.length > 1 ? levelOf(members.map(asFlow), own, sum(own) > 0) : undefined,
    };
  });
  const topFloors = branches.map((branch) =>
    Math.max(branch.floor, sum(branch.flows.map((index) => floors[index])))
  );
  // The bounds of floors rest on single packets, and a plugin is promised to hear of each.
  const topIsPlugin = byWeight && ![...BUILT_IN_BY_URL.values()].includes(algorithm);
  const bundleBytes = sum(topFloors) > 0 || topIsPlugin ? 0 : bundleBytesAt(plan.rate, flows);
  const topFlows = branches.map(({ flows: members, level }): Flow => {
    const { weight, priority } = flows[members[0]].tenant ?? flows[members[0]];
    const maxLength = Math.max(...members.map((index) => flows[index].maxLength));
    if (level === undefined) return { weight, maxLength, priority, capacity: plan.slots };
    return { weight, maxLength: maxLength + bundleBytes, priority, capacity: WINDOW };
  });
  return { flows, floors, branches, top: levelOf(topFlows, topFloors, true), bundleBytes };
}

function bundleBytesAt(rate: number, flows: readonly FlowPlan[]): number {
  const room = MAX_LENGTH - Math.max(...flows.map(({ maxLength }) => maxLength));
  const bytes = Math.floor(Math.min(rate / 8 * BUNDLE_TIME, MOST_BUNDLE, room));
  return bytes < LEAST_BUNDLE ? 0 : bytes;
}

/** For each member of a level, how many bytes its floor may send ahead of its turns. */
export function mostAdvances({ link: { flows }, floors }: Level): number[] {
  const weights = flows.map(({ weight }) => weight);
  const largest = Math.max(...flows.map(({ maxLength }) => maxLength));
  const round = largest * sum(weights) / Math.min(...weights);
  return floors.map((floor) => floor > 0 ? ADVANCE_ROUNDS * (floor * round + largest) : 0);
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
