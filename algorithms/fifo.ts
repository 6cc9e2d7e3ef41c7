/**
 * First in, first out: packets leave in the order of their arrival, whatever their flow's weight.
 *
 * Invariant: one queue names the flow of every waiting packet, oldest first.
 *
 * It has no T-WFI: a packet waits for all that the other flows have queued. Cost: O(1).
 *
 * @module
 */

import type { Algorithm, Link, Scheduler } from "../plugins/contract.ts";
import { refuseUnknownOptions } from "../plugins/link.ts";
import { LengthQueues } from "../plugins/queue.ts";

class Fifo implements Scheduler {
  /** A single queue of flow numbers, each plus one since 0 means empty. */
  private readonly order: LengthQueues;

  constructor(link: Link) {
    const capacity = link.flows.reduce((sum, flow) => sum + flow.capacity, 0);
    this.order = new LengthQueues([{ capacity }]);
  }

  enqueue(flow: number): void {
    this.order.push(0, flow + 1);
  }

  dequeue(): number {
    const flow = this.order.peek(0) - 1;
    if (flow >= 0) this.order.advance(0);
    return flow;
  }
}

export default {
  name: "fifo",
  create(link: Link): Scheduler {
    refuseUnknownOptions("fifo", link);
    return new Fifo(link);
  },
} satisfies Algorithm;
