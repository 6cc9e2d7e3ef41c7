/**
 * What a link guarantees each flow: a share, and a bound on how far its packets lag behind that
 * share. docs/algorithms.md derives the formulas. Lags are in bytes of link time, and `Infinity`
 * stands for no guarantee.
 *
 * @module
 */

import type { Algorithm, Link } from "../../plugins/contract.ts";
import { largestPacket } from "../../plugins/link.ts";
import { asTimed, delayBoundOf, type HostSettings, NO_HOST } from "../plugin_host/timed.ts";
import { FLOOR_BURST } from "./branch.ts";
import {
  contractLink,
  hasTree,
  hostSettings,
  type LinkPlan,
  type Spacing,
  unpackFlows,
} from "./plan.ts";
import { divideAmongAll } from "./shares.ts";
import { type Level, mostAdvances, sum, type Tree, treeOf, WINDOW } from "./tree.ts";

/** A share below this is a rounding error. */
const NO_SHARE = 1e-9;

/**
 * Each flow's φ: the part of the link that it gets when every flow is backlogged. For a flow with a
 * floor it is the floor, which no other port can change.
 */
export function guaranteedShares(plan: LinkPlan): number[] {
  const flows = unpackFlows(plan);
  return divideAmongAll(flows, 1, 1 / plan.rate).map(({ share }, index) =>
    flows[index].floor / plan.rate || (share < NO_SHARE ? 0 : share)
  );
}

/**
 * Each flow's T-WFI in bytes; `null` where the algorithm's `delayBound` is missing or fails. With
 * `aggregate`, it includes the time for the rest of a packet's aggregate at the flow's share,
 * and with `carriesCredit` the time for one more packet.
 */
export function algorithmBounds(plan: LinkPlan, algorithm: Algorithm): (number | null)[] {
  // What a timed algorithm states is for a whole link, and says nothing of a tenant's part.
  if (hasTree(plan) && asTimed(algorithm)) return unpackFlows(plan).map(() => null);
  const lags = hasTree(plan)
    ? treeLags(treeOf(plan, algorithm), plan.rate)
    : statedLags(algorithm, contractLink(plan), hostSettings(plan));
  const shares = guaranteedShares(plan);
  return unpackFlows(plan).map(({ maxLength }, flow) => {
    const waitsFor = plan.aggregate + (plan.carriesCredit ? maxLength : 0);
    const bytes = lags[flow] + waitsFor / shares[flow];
    return Number.isFinite(bytes) ? bytes : null;
  });
}

function statedLags(algorithm: Algorithm, link: Link, settings: HostSettings = NO_HOST): number[] {
  return link.flows.map((_, flow) => {
    try {
      const bytes = delayBoundOf(algorithm, link, flow, settings);
      return Number.isFinite(bytes) ? bytes! : Infinity;
    } catch {
      return Infinity;
    }
  });
}

function treeLags({ flows, floors, branches, top }: Tree, rate: number): number[] {
  const claims = divideAmongAll(flows, 1, 1 / rate);
  const branchClaims = branches.map(({ flows: [first] }) => claims[first].tenant ?? claims[first]);
  const largest = largestPacket(top.link);
  const floored = [...floors, ...branches.map(({ floor }) => floor)].filter((floor) => floor > 0);
  // What floors can send beyond their rates: early, late, and as an overdraft on their turns.
  const burst = 2 * FLOOR_BURST * largest * floored.length;

  /** The lags of a level's members, if the level itself is served `behind` bytes late at most. */
  function lagsIn(level: Level, members: typeof claims, behind: number): number[] {
    const stated = statedLags(level.algorithm, level.link);
    const weights = sum(members.map(({ weight }) => weight));
    const leads = members.map(({ weight }, at) =>
      level.floors[at] > 0 ? stated[at] * weight / weights : 0
    );
    const byWeight = sum(members.filter(({ isPinned }) => !isPinned).map(({ share }) => share));
    return stated.map((lag) => (lag + sum(leads) + burst + behind) / byWeight);
  }

  const topLags = lagsIn(top, branchClaims, 0);
  const advances = mostAdvances(top);
  const lags = flows.map(() => Infinity);
  branches.forEach(({ flows: members, level }, at) => {
    const { share, isPinned } = branchClaims[at];
    const behind = isPinned ? burst + FLOOR_BURST * largest : topLags[at] * share + advances[at];
    const own = level === undefined
      ? [behind / share]
      : lagsIn(level, members.map((flow) => claims[flow]), behind + WINDOW * largest);
    members.forEach((flow, place) => {
      if (floors[flow] > 0) lags[flow] = 2 * flows[flow].maxLength / floors[flow] + largest;
      else if (claims[flow].share >= NO_SHARE) lags[flow] = own[place];
    });
  });
  return lags;
}

/**
 * The paper's equation 1 by client, in seconds: the algorithm's T-WFI, plus ΔA + (2 + k) ΔC, where
 * k is the number of largest packets that fit in ΔA. A link with no rate has no bounds.
 */
export function delayBounds(
  plan: LinkPlan,
  bytes: readonly (number | null)[],
  spacing: Spacing,
): Map<number, number | null> {
  const flows = unpackFlows(plan);
  const largest = Math.max(...flows.map((flow) => flow.maxLength));
  const k = Math.max(1, Math.floor(spacing.scan * plan.rate / 8e9 / largest));
  const added = (spacing.scan + (2 + k) * spacing.drain) / 1e9;
  return new Map(flows.map(({ client }, index) => {
    const own = bytes[index] ?? null;
    return [client, own === null || plan.rate === Infinity ? null : own * 8 / plan.rate + added];
  }));
}
