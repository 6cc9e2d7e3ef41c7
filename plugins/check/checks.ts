/**
 * The checks: pure functions from an algorithm and a scenario to a violation, or none. Each also
 * reports a breach of the contract that it meets on its way.
 *
 * @module
 */

import type { Algorithm } from "../contract.ts";
import { fluidService, guaranteedShares, lagBehindFluid } from "./fluid.ts";
import { replay } from "./replay.ts";
import type { Scenario, Violation } from "./scenario.ts";

/** By how much of itself a flow's service may differ from the fluid model's. */
const SHARE_TOLERANCE = 0.02;

/** The scheduler never throws, names only backlogged flows, and never idles while packets wait. */
export function checkContract(algorithm: Algorithm, scenario: Scenario): Violation | undefined {
  return replay(algorithm, scenario).violation;
}

/** No packet lags the fluid model by more than the algorithm's `delayBound`, if it has one. */
export function checkDelay(algorithm: Algorithm, scenario: Scenario): Violation | undefined {
  const { departures, violation } = replay(algorithm, scenario);
  if (violation || !algorithm.delayBound) return violation;
  const shares = guaranteedShares(scenario.link);
  const bounds: number[] = [];
  for (const packet of departures) {
    const { flow, length, enqueued, left } = packet;
    try {
      bounds[flow] ??= algorithm.delayBound(scenario.link, flow);
    } catch (error) {
      return { kind: "contract", time: left, message: `delayBound threw ${error}` };
    }
    const lag = lagBehindFluid(packet, shares[flow]);
    if (lag <= bounds[flow]) continue;
    const message = `flow ${flow}'s packet of ${length} bytes, enqueued at ${enqueued}, left ` +
      `${Math.round(lag)} bytes behind its share, but delayBound gives ${Math.round(bounds[flow])}`;
    return { kind: "delay", time: left, message };
  }
}

/**
 * By the last arrival, each flow has sent what it has in the fluid model. Meant for scenarios such
 * as `sharingScenario`'s: long ones, in which a flow that overflows its queue stays greedy.
 */
export function checkShares(algorithm: Algorithm, scenario: Scenario): Violation | undefined {
  const { departures, violation } = replay(algorithm, scenario);
  if (violation) return violation;
  const { flows } = scenario.link;
  const time = scenario.arrivals.at(-1)?.time ?? 0;
  const sent = flows.map(() => 0);
  for (const { flow, length, left } of departures) if (left <= time) sent[flow] += length;

  for (const [flow, due] of fluidService(scenario, time).entries()) {
    const { weight, maxLength } = flows[flow];
    if (Math.abs(sent[flow] - due) <= SHARE_TOLERANCE * due + 4 * maxLength) continue;
    const message = `flow ${flow} of weight ${weight} sent ${sent[flow]} bytes, ` +
      `but its share was ${Math.round(due)}`;
    return { kind: "share", time, message };
  }
}
