// A scheduling algorithm for mysched: round robin, one packet a turn.
// Try it with `mysched plugin check FILE` and `mysched simulate --algorithm FILE`.

interface Link {
  /** A flow is its index here. Weights are 1 to 10000, priorities 0 to 7. */
  flows: readonly { weight: number; maxLength: number; capacity: number; priority: number }[];
  /** What the port's SPEC gives as option.KEY=VALUE. */
  options: Readonly<Record<string, string>>;
}

export default {
  name: "template",

  /** Called again whenever the link changes, so keep all state in here. */
  create(link: Link) {
    const queues = link.flows.map((): number[] => []);
    /** The flows that have packets, in the order of their turns. */
    const turns: number[] = [];

    return {
      /** A packet of `length` bytes has joined the back of `flow`. */
      enqueue(flow: number, length: number): void {
        if (queues[flow].length === 0) turns.push(flow);
        queues[flow].push(length);
      },

      /** Returns the flow whose oldest packet goes next; -1 only when nothing is queued. */
      dequeue(): number {
        const flow = turns.shift();
        if (flow === undefined) return -1;
        queues[flow].shift();
        if (queues[flow].length > 0) turns.push(flow);
        return flow;
      },
    };
  },
};
