/** Answers "why does this flow get what it gets?" from what a link's flows did in the last second. */

import type { LimitName } from "../datapath/limit/plan.ts";
import type { FlowReport } from "../datapath/plan.ts";
import type { Entitlements } from "../ports/spec.ts";
import { Dividers } from "./dividers.ts";
import type { Port } from "./port.ts";
import type { Cause } from "./status_types.ts";

/** A flow wants more if it has had a backlog for this part of the time. */
const MOSTLY = 0.75;
/** One that fills its link is held back by it only with a backlog for over this part of the time. */
const SELDOM = 0.25;
/** A measured rate within this fraction of a setting is taken to be at it. */
const TOLERANCE = 0.1;
/** A flow that is held back gets its guarantee. One far below that only waits for its turns. */
const FAR_BELOW = 0.5;

export interface Observed {
  readonly sender: Port;
  readonly report: FlowReport;
  readonly guaranteedRate: number | null;
}

/** The flows of one tenant on a link, or the flow of a port that has none. */
interface Branch {
  rate: number;
  /** Those that want more of the link. */
  readonly waiting: Observed[];
}

/** The cause for each sender that has sent lately, or has frames waiting. */
export function causesOn(
  link: Port,
  flows: readonly Observed[],
  receiverWasFull: boolean,
): Map<Port, Cause> {
  const causes = new Map<Port, Cause>();
  const branches = new Map<object, Branch>();
  const active = flows.filter(({ report }) => report.throughput.rate > 0 || report.queued > 0);
  // A link also falls short of its rate when a thread is paused, which is not the receiver's doing.
  const isFull = utilization(link, active) >= (receiverWasFull ? 1 - TOLERANCE : FAR_BELOW);
  for (const flow of active) {
    const key = flow.sender.tenant ?? flow.sender;
    const branch = branches.get(key) ?? { rate: 0, waiting: [] };
    branches.set(key, branch);
    branch.rate += chargedRate(flow, link);
    const cause = causeOffTheLink(flow, link, isFull);
    if (cause) causes.set(flow.sender, cause);
    else branch.waiting.push(flow);
  }
  const rivals = [...branches.values()].filter(({ waiting }) => waiting.length > 0);
  return rivals.length === 0 ? causes : new Map([...causes, ...causesAmong(rivals, link)]);
}

/** Bits per second, with the overhead that `port` charges. */
function chargedRate({ report: { throughput } }: Observed, port: Port): number {
  return throughput.rate + throughput.packetRate * port.spec.overhead * 8;
}

/** The part of its rate that the link has sent, while frames have been waiting for it. */
function utilization(link: Port, flows: readonly Observed[]): number {
  const sent = flows.reduce((sum, flow) => sum + chargedRate(flow, link), 0);
  const busy = Math.max(MOSTLY, ...flows.map(({ report }) => report.throughput.backlogged));
  return sent / busy / (link.spec.rate ?? Infinity);
}

/** Undefined if the flow wants more of a link that is full. */
function causeOffTheLink(flow: Observed, link: Port, isFull: boolean): Cause | undefined {
  const { sender, report: { heldBy, throughput }, guaranteedRate } = flow;
  if (throughput.backlogged < MOSTLY) {
    // TCP that fills a limit or a link still lets its queue run empty now and then.
    if (heldBy && fills(flow, heldBy)) return heldBy;
    const fillsLink = chargedRate(flow, link) >= (1 - TOLERANCE) * (link.spec.rate ?? Infinity);
    return fillsLink && throughput.backlogged > SELDOM ? "rate" : "demand";
  }
  if (heldBy?.endsWith("packet-limit")) return heldBy;
  if (heldBy === undefined && !isFull) return "receiver";
  const got = chargedRate(flow, heldBy ? sender : link);
  return got > 0 && got < FAR_BELOW * (guaranteedRate ?? 0) ? "demand" : heldBy;
}

function fills(flow: Observed, name: LimitName): boolean {
  const { sender } = flow;
  const { limit, packetLimit } = (name.startsWith("tenant") && sender.tenant || sender).spec;
  const part = name.endsWith("packet-limit")
    ? flow.report.throughput.packetRate / (packetLimit ?? Infinity)
    : chargedRate(flow, sender) / (limit ?? Infinity);
  return part >= 1 - TOLERANCE;
}

function causesAmong(rivals: readonly Branch[], link: Port): [Port, Cause][] {
  const dividers = new Dividers(link);
  const decider = (among: readonly Entitlements[], usesWeights: boolean): Cause => {
    if (!usesWeights) return "algorithm";
    const areRanked = among.some(({ priority }) => priority !== among[0].priority);
    return areRanked && dividers.usesPriorities ? "priority" : "weight";
  };
  const heads = rivals.map(({ waiting: [{ sender }] }) => (sender.tenant ?? sender).spec);
  const atTop = rivals.length === 1 ? "rate" : decider(heads, dividers.usesWeightsIn(undefined));

  return rivals.flatMap(({ rate, waiting }) => {
    const { tenant } = waiting[0].sender;
    const shared = waiting.length > 1
      ? decider(waiting.map(({ sender }) => sender.spec), dividers.usesWeightsIn(tenant?.spec.name))
      : tenant && atTop === "weight"
      ? "tenant-weight"
      : atTop;
    return waiting.map((flow): [Port, Cause] => {
      const { sender, report: { throughput: { backlogged } } } = flow;
      const isAt = (got: number, floor?: number): boolean =>
        floor !== undefined && got <= floor * backlogged * (1 + TOLERANCE);
      if (isAt(chargedRate(flow, link), sender.spec.floor)) return [sender, "floor"];
      return [sender, isAt(rate, tenant?.spec.floor) ? "tenant-floor" : shared];
    });
  });
}
