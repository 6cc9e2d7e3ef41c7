/**
 * QFQ+ (Valente, "Reducing the execution time of fair-queueing packet schedulers", 2014). Flows of
 * equal weight and largest packet form aggregates of up to eight. QFQ picks an aggregate and gives
 * it a turn with a budget of one Lk a member, in which deficit round robin serves the members. So
 * QFQ's work is paid once a turn, not once a packet.
 *
 * An aggregate's timestamps advance by what each backlogged member is granted, not by what all of
 * them send. A flow thus gets the share of its own weight however many of its fellows are idle.
 *
 * Invariants: when a turn begins, the members' deficits are topped up by equal amounts until the
 * largest is Lk, so a turn sends at least one packet and at most Lk a member; a member that was idle
 * begins with no deficit.
 *
 * T-WFI: 7 Lk/φ + 8 L, derived in docs/algorithms.md. Cost: O(1).
 *
 * @module
 */

import type { Algorithm, Link, Scheduler } from "../plugins/contract.ts";
import { largestPacket, packetTime, refuseUnknownOptions, totalWeight } from "../plugins/link.ts";
import { lowestBit, QfqCore } from "../plugins/qfq_core.ts";
import { LengthQueues } from "../plugins/queue.ts";

const MAX_MEMBERS = 8;

class Aggregate {
  index = 0;
  /** Of one member. */
  weight = 0;
  maxLength = 0;
  readonly members: Member[] = [];
  /** A bit for each member that is backlogged or being served. */
  active = 0;
  /** What the coming turn adds to each active member's deficit. */
  topUp = 0;

  constructor(index: number, weight: number, maxLength: number) {
    this.index = index;
    this.weight = weight;
    this.maxLength = maxLength;
  }
}

class Member {
  flow = 0;
  bit = 0;
  /** Bytes left over from its last turn. */
  deficit = 0;

  constructor(flow: number, readonly aggregate: Aggregate) {
    this.flow = flow;
    this.bit = 1 << aggregate.members.length;
    aggregate.members.push(this);
  }
}

/** A QFQ+ scheduler whose virtual time begins at `startTime`. */
export class QfqPlus implements Scheduler {
  private readonly queues: LengthQueues;
  private readonly core: QfqCore;
  private readonly aggregates: Aggregate[] = [];
  private readonly members: Member[];

  /** The flow being served, or -1 between turns, and the bytes that it may still send. */
  private flow = -1;
  private deficit = 0;
  /** A bit for each member that this turn has yet to visit. */
  private unvisited = 0;
  /** Bytes sent in this turn. */
  private sent = 0;
  /** The largest deficit that a backlogged member keeps from this turn. */
  private mostKept = 0;
  /** How much of this turn's top-up no member has used, should all of them go idle. */
  private unused = 0;

  constructor(link: Link, startTime = 0) {
    const filling = new Map<number, Aggregate>();
    this.members = link.flows.map(({ weight, maxLength }, flow) => {
      const kind = maxLength * 10000 + weight;
      let aggregate = filling.get(kind);
      if (aggregate === undefined || aggregate.members.length === MAX_MEMBERS) {
        aggregate = new Aggregate(this.aggregates.length, weight, maxLength);
        this.aggregates.push(aggregate);
        filling.set(kind, aggregate);
      }
      return new Member(flow, aggregate);
    });
    this.queues = new LengthQueues(link.flows);
    const longestTurn = MAX_MEMBERS * largestPacket(link);
    this.core = new QfqCore(this.aggregates, totalWeight(link), longestTurn, startTime);
  }

  enqueue(flow: number, length: number): void {
    if (this.queues.push(flow, length) && flow !== this.flow) this.activate(this.members[flow]);
  }

  dequeue(): number {
    let length = this.flow < 0 ? 0 : this.queues.peek(this.flow);
    if (length === 0 || length > this.deficit) {
      length = this.visitNext(length);
      if (length === 0) return -1;
    }
    this.deficit -= length;
    this.sent += length;
    this.queues.advance(this.flow);
    return this.flow;
  }

  private activate(member: Member): void {
    const aggregate = member.aggregate;
    if (aggregate.active === 0) {
      aggregate.topUp = aggregate.maxLength;
      this.core.activate(aggregate.index, aggregate.maxLength);
    }
    aggregate.active |= member.bit;
  }

  /**
   * Moves on from a flow whose next packet has `length` bytes (0: none) to one that can send.
   * Returns the length of that one's packet, or 0 if nothing is queued.
   */
  private visitNext(length: number): number {
    let aggregate = this.flow < 0 ? null : this.leave(this.members[this.flow], length);
    for (;;) {
      if (aggregate === null || this.unvisited === 0) {
        if (aggregate !== null) this.endTurn(aggregate);
        const index = this.core.next();
        if (index < 0) {
          this.flow = -1;
          return 0;
        }
        aggregate = this.aggregates[index];
        this.beginTurn(aggregate);
      }
      const member: Member = aggregate.members[lowestBit(this.unvisited)];
      this.unvisited ^= member.bit;
      this.flow = member.flow;
      this.deficit = member.deficit + aggregate.topUp;
      length = this.queues.peek(member.flow);
      if (length <= this.deficit) return length;
      this.leave(member, length);
    }
  }

  private leave(member: Member, nextLength: number): Aggregate {
    if (nextLength === 0) {
      member.deficit = 0;
      member.aggregate.active ^= member.bit;
      this.unused = Math.min(this.unused, this.deficit);
    } else {
      member.deficit = this.deficit;
      this.mostKept = Math.max(this.mostKept, this.deficit);
    }
    return member.aggregate;
  }

  private beginTurn(aggregate: Aggregate): void {
    this.unvisited = aggregate.active;
    this.unused = aggregate.topUp;
    this.sent = 0;
    this.mostKept = 0;
  }

  private endTurn(aggregate: Aggregate): void {
    const { index, maxLength } = aggregate;
    if (aggregate.active === 0) {
      this.core.served(index, this.sent, maxLength - this.unused, 0);
    } else {
      aggregate.topUp = maxLength - this.mostKept;
      this.core.served(index, this.sent, aggregate.topUp, maxLength);
    }
  }
}

export default {
  name: "qfq+",
  create(link: Link): Scheduler {
    refuseUnknownOptions("qfq+", link);
    return new QfqPlus(link);
  },
  delayBound(link: Link, flow: number): number {
    return 7 * packetTime(link, flow) + MAX_MEMBERS * largestPacket(link);
  },
} satisfies Algorithm;
