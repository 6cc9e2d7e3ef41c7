/**
 * Runs a scheduler on an ideal link, holding it to the contract.
 *
 * @module
 */

import type { Algorithm, Link, Scheduler } from "../contract.ts";
import type { Arrival, Scenario, Violation } from "./scenario.ts";

/** A packet that was sent. */
export interface Departure {
  readonly flow: number;
  readonly length: number;
  /** When the scheduler learned of it: on arrival, or else once the packet then under way ended. */
  readonly enqueued: number;
  /** The bytes then queued in its flow, itself included. */
  readonly backlog: number;
  /** When its last byte left. */
  readonly left: number;
}

/** What happened in a scenario, up to the first breach of the contract if there was one. */
export interface Trace {
  readonly departures: readonly Departure[];
  readonly violation?: Violation;
}

/** A link that sends one byte in each unit of time, in the order that a scheduler chooses. */
export class IdealLink {
  time = 0;
  queued = 0;
  violation?: Violation;
  readonly departures: Departure[] = [];
  private readonly queues: Omit<Departure, "left">[][];
  private readonly backlogs: number[];

  constructor(private readonly scheduler: Scheduler, private readonly link: Link) {
    this.queues = link.flows.map(() => []);
    this.backlogs = link.flows.map(() => 0);
  }

  /** Enqueues a packet now, unless its flow is full. */
  offer(flow: number, length: number): void {
    if (this.queues[flow].length === this.link.flows[flow].capacity) return;
    const backlog = this.backlogs[flow] += length;
    this.queues[flow].push({ flow, length, enqueued: this.time, backlog });
    this.queued++;
    this.scheduler.enqueue(flow, length);
  }

  /** Sends what the scheduler chooses. Gives nothing if the link is idle or the choice is wrong. */
  send(): Departure | undefined {
    const flow = this.scheduler.dequeue();
    if (flow === -1) {
      if (this.queued > 0) this.fail("work", `dequeue gave -1 while ${this.queued} packets waited`);
      return;
    }
    const queue = Number.isInteger(flow) ? this.queues[flow] : undefined;
    const packet = queue?.shift();
    if (packet === undefined) {
      const fault = queue ? "a flow that is empty" : "which is not a flow";
      this.fail("contract", `dequeue gave ${typeof flow} ${String(flow)}, ${fault}`);
      return;
    }
    const { length, enqueued, backlog } = packet;
    this.queued--;
    this.backlogs[flow] -= length;
    this.time += length;
    const departure = { flow, length, enqueued, backlog, left: this.time };
    this.departures.push(departure);
    return departure;
  }

  /** Offers each arrival at its time, and sends until nothing is left. */
  play(arrivals: readonly Arrival[]): void {
    let next = 0;
    while (this.violation === undefined) {
      for (; next < arrivals.length && arrivals[next].time <= this.time; next++) {
        this.offer(arrivals[next].flow, arrivals[next].length);
      }
      // An arbiter need not ask an empty scheduler, so only every other idle period does.
      const asks = this.queued > 0 || next % 2 === 0 || next === arrivals.length;
      if (asks && this.send()) continue;
      if (next === arrivals.length) return;
      this.time = arrivals[next].time;
    }
  }

  private fail(kind: Violation["kind"], message: string): void {
    this.violation = { kind, time: this.time, message };
  }
}

/** Plays a scenario to a new scheduler. */
export function replay(algorithm: Algorithm, { link, arrivals }: Scenario): Trace {
  let ideal: IdealLink | undefined;
  try {
    ideal = new IdealLink(algorithm.create(link), link);
    ideal.play(arrivals);
    return { departures: ideal.departures, violation: ideal.violation };
  } catch (error) {
    const message = `${ideal ? "the scheduler" : "create"} threw ${error}`;
    const violation: Violation = { kind: "contract", time: ideal?.time ?? 0, message };
    return { departures: ideal?.departures ?? [], violation };
  }
}
