/**
 * An example that is not built in: deficit round robin in which a flow that has just woken goes
 * first, as in FQ-CoDel (RFC 8290). Pings, DNS and keystrokes then skip the round of the bulk flows,
 * whatever their weight. Use it with `algorithm=./plugins/sparse_first.ts,option.boost=300`.
 *
 * It shows how to read an option, and how to build on the helpers in this folder.
 *
 * A flow could cheat by letting its queue run empty after every packet. So the head start is only
 * for `boost` bytes, and to earn another the flow must wait out a turn in the ordinary round.
 *
 * @module
 */

import type { Algorithm, Link, Scheduler } from "./contract.ts";
import { largestPacket, refuseUnknownOptions, smallestWeight } from "./link.ts";
import { LengthQueues } from "./queue.ts";

function boostOf(link: Link): number {
  const text = link.options.boost ?? "300";
  if (/^[1-9]\d{0,5}$/.test(text)) return Number(text);
  // The message reaches the operator, and the link keeps the algorithm that it has.
  throw new Error(`Algorithm sparse-first cannot use boost ${text}: give bytes, from 1 to 999999`);
}

function create(link: Link): Scheduler {
  refuseUnknownOptions("sparse-first", link, ["boost"]);
  const boost = boostOf(link);
  const quantumPerWeight = largestPacket(link) / smallestWeight(link);
  const lengths = new LengthQueues(link.flows);
  const credits = new Float64Array(link.flows.length);

  // Two lists of flows, each stored plus one since 0 means empty. A flow is in at most one.
  const [WOKEN, ROUND] = [0, 1];
  const lists = new LengthQueues([WOKEN, ROUND].map(() => ({ capacity: link.flows.length })));
  const isListed = new Uint8Array(link.flows.length);

  return {
    enqueue(flow, length) {
      lengths.push(flow, length);
      if (isListed[flow]) return;
      isListed[flow] = 1;
      credits[flow] = boost;
      lists.push(WOKEN, flow + 1);
    },

    dequeue() {
      for (;;) {
        const list = lists.peek(WOKEN) !== 0 ? WOKEN : ROUND;
        const flow = lists.peek(list) - 1;
        if (flow < 0) return -1;
        const length = lengths.peek(flow);
        if (length !== 0 && length <= credits[flow]) {
          credits[flow] -= length;
          lengths.advance(flow);
          return flow;
        }
        lists.advance(list);
        if (length === 0 && list === ROUND) {
          isListed[flow] = 0;
        } else {
          credits[flow] += quantumPerWeight * link.flows[flow].weight;
          lists.push(ROUND, flow + 1);
        }
      }
    },
  };
}

export default { name: "sparse-first", create } satisfies Algorithm;
