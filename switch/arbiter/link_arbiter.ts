/** The arbiter's work for one link: collect requests, ask the scheduler, grant at the link's pace. */

import { isDeepStrictEqual } from "node:util";
import type { Algorithm, Scheduler } from "../../plugins/contract.ts";
import { Holds } from "../plugin_host/holds.ts";
import { BUILT_IN_BY_URL } from "../plugin_host/loader.ts";
import { asTimed } from "../plugin_host/timed.ts";
import { ActiveFlows } from "./active_flows.ts";
import type { ArbiterContext } from "./context.ts";
import { FlowTable } from "./flow_table.ts";
import type { FlowView } from "./flow_view.ts";
import { type Balances, Ledger } from "./ledger.ts";
import type { LinkClock } from "./link_clock.ts";
import type { MailboxBlock } from "./mailbox_block.ts";
import { contractLink, hasFlow, hasTree, keepsHost, ledgerSharing, type LinkPlan } from "./plan.ts";
import { runCountWord } from "./shared_state.ts";
import type { Snapshot } from "./snapshot.ts";
import { TenantScheduler } from "./tenants.ts";
import { TimedGrants } from "./timed_grants.ts";
import { type Standings, withTenants } from "./timed_tenants.ts";
import { treeOf } from "./tree.ts";

/**
 * A scan grants at most this many packets per active flow, then publishes them and collects new
 * requests. Each flow costs a scan a few cache misses: with 32 here, FIFO is a fifth slower.
 */
const PACKETS_PER_FLOW = 128;
/** Limits on a scan's total grants. The upper one keeps a new request from waiting long. */
const LEAST_PER_SCAN = 256;
const MOST_PER_SCAN = 1024;

/** A long scan looks for new flows after every so many grants, and ends early if there is one. */
const GRANTS_BETWEEN_LOOKS = 64;
/** The scan after that grants only this many, so that the new flow soon hears of its grant. */
const GRANTS_WHEN_HURRIED = 16;

export class LinkArbiter {
  plan: LinkPlan;
  block: MailboxBlock;
  algorithm: Algorithm;
  readonly pace: LinkClock;
  readonly context: ArbiterContext;
  readonly #active: ActiveFlows;
  /** The scheduler's flows, which may omit idle ones added since. Created on first use. */
  #flows?: FlowTable;
  #ledger?: Ledger;
  /** The last ledger's balances, which the next one starts from. */
  #earlierBalances?: Balances;
  #scheduler?: Scheduler;
  /** Made with each scheduler of a timed algorithm. */
  #timed?: TimedGrants;
  /** Outlives the schedulers of a timed algorithm, so that rebuilds cannot hide an endless hold. */
  #holds?: Holds;
  /** The same for each of its tenants, with how far that is ahead of its share. */
  #standings?: Standings;
  /** Whether a flow has turned active since the last grant. */
  #hasNewcomer = false;
  /** Whether the last scan ended early for a new flow. */
  #isHurried = false;
  /** Whether the scheduler is asked only when there is a choice. A user's is told of every packet. */
  #asksOnlyToChoose = false;

  /** Whether it is on its arbiter's list of links to scan. */
  listed = false;
  /** When the next scan is due if no client does anything. */
  wakeAt = Infinity;
  /** Whether every active flow is waiting for the link's clock, so that draining changes nothing. */
  waitsOnlyForClock = false;

  constructor(
    plan: LinkPlan,
    block: MailboxBlock,
    algorithm: Algorithm,
    pace: LinkClock,
    context: ArbiterContext,
  ) {
    this.plan = plan;
    this.block = block;
    this.algorithm = algorithm;
    this.pace = pace;
    this.context = context;
    this.#active = new ActiveFlows(plan.id, context);
    this.configure(plan, block, algorithm);
  }

  /**
   * Applies a new plan. Keeps the scheduler unless its algorithm, options or flows have changed.
   */
  configure(plan: LinkPlan, block: MailboxBlock, algorithm: Algorithm): void {
    const keepsScheduler = !this.isIdle && algorithm === this.algorithm &&
      block.slots === this.block.slots && this.#flows!.fits(plan) &&
      (!asTimed(algorithm) || keepsHost(this.#flows!.plan, plan));
    if (algorithm !== this.algorithm) this.#holds = this.#standings = undefined;
    if (
      !isDeepStrictEqual(ledgerSharing(plan, algorithm), ledgerSharing(this.plan, this.algorithm))
    ) {
      this.#earlierBalances = this.balances;
      this.#ledger = undefined;
    }
    this.plan = plan;
    this.block = block;
    this.algorithm = algorithm;
    this.pace.setRate(plan.rate);
    this.#active.setRate(plan.rate);
    this.#asksOnlyToChoose = plan.rate === Infinity &&
      algorithm === BUILT_IN_BY_URL.get(plan.algorithm);
    if (!keepsScheduler) this.discardScheduler();
  }

  /** Drops the scheduler. The next scan creates one for the flows of the current plan. */
  discardScheduler(): void {
    const active = this.#active.toArray();
    this.retire();
    this.#scheduler = this.#flows = undefined;
    this.#isHurried = false;
    for (const { client, late, movedAt } of active) {
      if (this.watch(client)) Object.assign(this.#flows!.viewOf(client)!, { late, movedAt });
    }
  }

  /** The ledger's balances, to hand to another arbiter. */
  get balances(): Balances | undefined {
    return this.#ledger?.balances ?? this.#earlierBalances;
  }

  /** Adopts another arbiter's balances. Call before the first scan. */
  inherit(balances: Balances | undefined): void {
    const sharing = ledgerSharing(this.plan, this.algorithm);
    if (sharing && balances) this.#ledger = new Ledger(sharing, balances);
  }

  get isIdle(): boolean {
    return this.#active.count === 0;
  }

  /** Starts scanning a client's mailbox. False if the plan has no flow for that client yet. */
  watch(client: number): boolean {
    const flow = this.#flows?.viewOf(client) ?? this.#addFlow(client);
    if (flow === undefined) return false;
    this.#active.add(flow);
    this.#hasNewcomer = true;
    return true;
  }

  #addFlow(client: number): FlowView | undefined {
    const { plan } = this;
    if (!hasFlow(plan, client)) return undefined;
    // A scheduler's flows are fixed, so the first packet from a newer port forces a rebuild.
    if (this.#flows !== undefined) this.discardScheduler();
    const sharing = ledgerSharing(plan, this.algorithm);
    this.#ledger ??= sharing && new Ledger(sharing, this.#earlierBalances);
    this.#flows ??= new FlowTable(plan, this.block, this.#ledger);
    return this.#flows.viewOf(client);
  }

  /** Stops scanning every mailbox. */
  retire(): void {
    this.#active.clear();
  }

  /** Returns the number of packets granted. Throws if the scheduler does, or breaks its contract. */
  scan(): number {
    if (!this.#active.followClients(this.plan)) this.#scheduler = undefined;
    const scheduler = this.#scheduler ?? this.#restart();
    const { snapshot } = this.#flows!;
    if (this.#isHolding) this.#releaseHeldFlows();
    else if (this.#asksOnlyToChoose && snapshot.backlog === 0) {
      const granted = this.#grantAllIfTheyFit(snapshot);
      if (granted >= 0) return granted;
    }
    const timed = this.#timed;
    timed?.setTime(this.context.clock);
    this.#collect(scheduler);
    this.context.calling = "dequeue";
    const granted = timed === undefined
      ? this.#grant(scheduler, snapshot)
      : this.#grantTimed(timed);
    this.#publish(snapshot);
    return granted;
  }

  /**
   * On a link with no rate, any algorithm would grant all requests in this scan if the receiver has
   * room for them. Returns how many there were, or -1 if there is a choice to make.
   */
  #grantAllIfTheyFit(snapshot: Snapshot): number {
    const pending = this.#active.grantAllIfTheyFit();
    if (pending < 0) return -1;
    this.wakeAt = Infinity;
    this.waitsOnlyForClock = false;
    this.#publish(snapshot);
    return pending;
  }

  get #isHolding(): boolean {
    return this.#ledger !== undefined && this.#ledger.held > 0;
  }

  #releaseHeldFlows(): void {
    const { flows, count } = this.#active;
    for (let at = 0; at < count; at++) {
      this.#ledger!.charge(flows[at].account!, 0, 0, flows[at].isWaiting);
    }
    this.#ledger!.release();
  }

  #collect(scheduler: Scheduler): void {
    const { sharedState, clock } = this.context;
    const { aggregate } = this.plan;
    const runCount = runCountWord(this.plan.id);
    this.context.calling = "enqueue";
    for (let at = 0; at < this.#active.count; at++) {
      const flow = this.#active.flows[at];
      if (this.#isHurried && flow.backlog > GRANTS_WHEN_HURRIED) continue;
      if (flow.hasTurns && flow.collect(scheduler, aggregate, sharedState[runCount], clock)) {
        sharedState[runCount]++;
      }
    }
  }

  /**
   * Creates a scheduler and enqueues the pending packets in their order of arrival, leaving out the
   * flows that are late or ahead of their share. This is the only means of removing packets from a
   * scheduler.
   */
  #restart(): Scheduler {
    const active = this.#active.toArray();
    for (const flow of active) flow.rewind();
    const waiting = active.filter(({ isWaiting }) => isWaiting);
    this.#ledger?.holdAll(new Set(waiting.map(({ account }) => account)));
    this.#ledger?.release();

    this.context.calling = "create";
    const { plan, snapshot } = this.#flows!;
    const scheduler = this.#createTimed() ??
      (hasTree(plan)
        ? new TenantScheduler(treeOf(plan, this.algorithm), snapshot)
        : this.algorithm.create(contractLink(plan)));
    this.context.calling = "enqueue";
    const runs = waiting.filter(({ hasTurns }) => hasTurns)
      .flatMap((flow) => flow.pendingRuns().map((run) => ({ flow, ...run })))
      .sort((a, b) => a.number - b.number | 0);
    for (const { flow, end, arrival } of runs) {
      this.#timed?.setTime(arrival);
      flow.collectTo(end, scheduler, this.plan.aggregate);
    }
    return this.#scheduler = scheduler;
  }

  /** Undefined unless the algorithm is timed. */
  #createTimed(): Scheduler | undefined {
    let algorithm = asTimed(this.algorithm);
    this.#timed = undefined;
    if (algorithm === undefined) return undefined;
    const { plan, snapshot } = this.#flows!;
    const { clock } = this.context;
    const holds = this.#holds ??= new Holds(clock);
    if (hasTree(plan)) {
      algorithm = withTenants({ algorithm, plan, clock, standings: this.#standings ??= new Map() });
    }
    this.#timed = new TimedGrants(algorithm, plan, snapshot, this.block, this.pace, holds);
    return this.#timed.scheduler;
  }

  /** Returns the number of packets granted, with those that the algorithm dropped. */
  #grantTimed(timed: TimedGrants): number {
    const active = this.#active;
    const { pace } = this;
    for (let at = 0; at < active.count; at++) timed.refund(active.flows[at].client);
    const allowance = pace.allowance() | 0;
    const before = timed.backlog;
    const bytes = timed.grant(
      Math.min(active.room - active.outstanding, LEAST_PER_SCAN),
      allowance,
    );
    const { backlog, sent, isHolding } = timed;
    pace.charge(bytes);
    pace.busy = active.room > 0 && backlog + sent + active.outstanding > 0;
    if (isHolding) pace.rest();
    // Every arrival must wake the arbiter, which notes its time and may end a hold for it.
    this.waitsOnlyForClock = false;
    if (backlog === 0 || active.room === 0) this.wakeAt = Infinity;
    else if (isHolding) this.wakeAt = this.#holds!.until;
    else if (bytes > allowance) this.wakeAt = pace.freeAt;
    else this.wakeAt = this.context.clock.now + (sent < LEAST_PER_SCAN ? active.lateAfter : 0);
    return before - backlog;
  }

  #grant(scheduler: Scheduler, snapshot: Snapshot): number {
    const active = this.#active;
    const allowance = this.pace.allowance() | 0;
    const share = PACKETS_PER_FLOW * active.count;
    // Held flows are released only between scans, so keep scans short while any is held.
    const isHolding = this.#isHolding;
    const quota = isHolding
      ? active.count
      : this.#isHurried
      ? GRANTS_WHEN_HURRIED
      : Math.min(Math.max(share, LEAST_PER_SCAN), MOST_PER_SCAN);
    const room = Math.min(active.room - active.outstanding, quota) | 0;
    const packets = this.#grantUntilNewFlow(scheduler, snapshot, room, allowance);
    const { backlog, grantedBytes: bytes } = snapshot;
    this.pace.charge(bytes);
    const hasMore = backlog > 0 || isHolding;
    this.pace.busy = active.room > 0 && (hasMore || packets + active.outstanding > 0);
    if (packets > 0) this.#hasNewcomer = false;
    if (bytes > allowance && backlog > 1) this.#pairNextGrants(snapshot);

    const waitsForDrain = packets === 0 || (packets >= room && packets < quota);
    this.waitsOnlyForClock = bytes > allowance;
    if (!hasMore || active.room === 0) this.wakeAt = Infinity;
    else if (bytes > allowance) this.wakeAt = this.pace.freeAt;
    else this.wakeAt = this.context.clock.now + (waitsForDrain ? active.lateAfter : 0);
    return packets;
  }

  #grantUntilNewFlow(
    scheduler: Scheduler,
    snapshot: Snapshot,
    room: number,
    allowance: number,
  ): number {
    const { context } = this;
    const step = Math.max(GRANTS_BETWEEN_LOOKS, 2 * context.clients);
    let packets = 0;
    let bytes = 0;
    let hasMore = true;
    do {
      packets += snapshot.grant(scheduler, Math.min(step, room - packets), allowance - bytes);
      bytes += snapshot.grantedBytes;
      hasMore = packets < room && bytes <= allowance && snapshot.backlog > 0;
    } while (hasMore && !context.hasNewFlows());
    this.#isHurried = hasMore;
    snapshot.grantedBytes = bytes;
    return packets;
  }

  /**
   * Delays the next scan by one packet's time, so that it grants two packets. That halves the CPU
   * cost of a rate-limited link, and keeps the delay bound, which applies to a packet's end on the
   * link. The first grant after a flow turns active is never delayed, as it may be for a light
   * flow.
   */
  #pairNextGrants(snapshot: Snapshot): void {
    if (!this.context.pairsGrants || this.#hasNewcomer || this.plan.aggregate > 0) return;
    this.pace.waitOut(this.#active.shortestNext(snapshot));
  }

  #publish(snapshot: Snapshot): void {
    const ledger = this.#ledgerInUse(snapshot);
    const areBacklogged = this.#active.publish(snapshot, ledger);
    if (!areBacklogged || this.#active.room === 0) this.waitsOnlyForClock = false;
    ledger?.settle();
  }

  /** Returns the ledger if flows are competing. Otherwise clears it, so that it costs nothing. */
  #ledgerInUse({ backlog }: Snapshot): Ledger | undefined {
    const ledger = this.#ledger;
    if (ledger === undefined) return undefined;
    const hasRivals = this.#active.count > 1 || ledger.size > 1;
    if (hasRivals && (backlog > 0 || ledger.held > 0)) return ledger;
    ledger.clear();
  }
}
