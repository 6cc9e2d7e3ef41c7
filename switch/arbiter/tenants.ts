/**
 * Tenants and floors for any algorithm: a `Scheduler` made of one scheduler that chooses a tenant,
 * and one in each tenant that chooses a flow (Bennett and Zhang's H-PFQ).
 *
 * The top scheduler must be told lengths, so a tenant chooses its next two packets ahead of time.
 * With one, the tenant would seem to go idle after every packet, and DRR would end its turn.
 *
 * Floors that are due go before all that: first those of ports, then those of tenants. A tenant with
 * a floor in it therefore chooses nothing ahead of time.
 *
 * @module
 */

import type { Scheduler } from "../../plugins/contract.ts";
import { Advances } from "./advances.ts";
import { FloorClocks } from "./floor_clocks.ts";
import { ContractViolation, type Snapshot } from "./snapshot.ts";
import { type Level, sum, type Tree, WINDOW } from "./tree.ts";

/** The floors within a tenant send at most this many largest packets each in one burst. */
export const FLOOR_BURST = 3;

function schedulerOf(level: Level): Scheduler {
  const scheduler = level.algorithm.create(level.link);
  return sum(level.floors) > 0 ? new Advances(scheduler, level) : scheduler;
}

/** A tenant, or a port that has none. */
class BranchState {
  readonly index: number = 0;
  readonly flows: Int32Array;
  /** Absent if it has only one flow. */
  readonly scheduler: Scheduler | undefined;
  readonly advances: Advances | undefined;
  readonly choosesAhead: boolean;
  /** How far the floors of its ports may take it ahead of its own, in bytes. */
  readonly mostAhead: number = 0;
  /** Its packets that are not yet chosen. */
  unchosen = 0;
  /** How many packets it has chosen ahead, and their flows and lengths. */
  chosen = 0;
  firstFlow = 0;
  firstLength = 0;
  secondFlow = 0;
  secondLength = 0;

  constructor({ branches, top }: Tree, index: number) {
    const { flows, level } = branches[index];
    this.index = index;
    this.flows = Int32Array.from(flows);
    this.scheduler = level && schedulerOf(level);
    this.advances = this.scheduler instanceof Advances ? this.scheduler : undefined;
    this.choosesAhead = level !== undefined && top.floors[index] === 0;
    this.mostAhead = FLOOR_BURST * (flows.length + 1) * top.link.flows[index].maxLength;
  }
}

/** The state that only a link with floors has. */
class Floors {
  readonly ofPorts: FloorClocks;
  readonly ofTenants: FloorClocks;

  constructor({ flows, floors, branches, top }: Tree, readonly advances: Advances) {
    this.ofPorts = new FloorClocks(floors, flows.map(({ maxLength }) => maxLength));
    this.ofTenants = new FloorClocks(
      branches.map(({ floor }) => floor),
      top.link.flows.map(({ maxLength }) => maxLength),
    );
  }
}

export class TenantScheduler implements Scheduler {
  readonly #snapshot: Snapshot;
  readonly #top: Scheduler;
  readonly #branches: BranchState[];
  /** For each flow, its branch and its index there. */
  readonly #branchOf: BranchState[];
  readonly #placeOf: Int32Array;
  /** For each flow, how many of its packets are not yet chosen. */
  readonly #unchosenOf: Int32Array;
  readonly #floors: Floors | undefined;
  /** The length of the packet that was chosen last. */
  #length = 0;

  /** It reads lengths from `snapshot`, so every `enqueue` must come from that snapshot. */
  constructor(tree: Tree, snapshot: Snapshot) {
    this.#snapshot = snapshot;
    this.#unchosenOf = new Int32Array(tree.flows.length);
    const top = this.#top = schedulerOf(tree.top);
    this.#floors = top instanceof Advances ? new Floors(tree, top) : undefined;
    this.#branches = tree.branches.map((_, index) => new BranchState(tree, index));
    this.#branchOf = tree.flows.map(() => this.#branches[0]);
    this.#placeOf = new Int32Array(tree.flows.length);
    for (const branch of this.#branches) {
      branch.flows.forEach((flow, place) => {
        this.#branchOf[flow] = branch;
        this.#placeOf[flow] = place;
      });
    }
  }

  enqueue(flow: number, length: number): void {
    const branch = this.#branchOf[flow];
    this.#unchosenOf[flow]++;
    branch.scheduler?.enqueue(this.#placeOf[flow], length);
    branch.unchosen++;
    if (!branch.choosesAhead) this.#top.enqueue(branch.index, length);
    else if (branch.chosen < WINDOW) this.#chooseAhead(branch);
    this.#floors?.ofPorts.arrived(flow);
    this.#floors?.ofTenants.arrived(branch.index);
  }

  dequeue(): number {
    const floors = this.#floors;
    if (floors === undefined) return this.#nextInTurn();
    let flow = this.#nextByFloor(floors);
    if (flow < 0) flow = this.#nextInTurn();
    const length = this.#length;
    const branch = this.#branchOf[flow];
    floors.advances.departed(branch.index, length);
    branch.advances?.departed(this.#placeOf[flow], length);
    floors.ofPorts.departed(flow, length);
    floors.ofTenants.departed(branch.index, length);
    return flow;
  }

  #nextByFloor({ ofPorts, ofTenants }: Floors): number {
    let flow = ofPorts.next;
    if (flow >= 0) {
      this.#take(this.#branchOf[flow], flow);
      ofPorts.charge(flow, this.#length, this.#length);
    } else {
      const index = ofTenants.next;
      if (index < 0) return -1;
      flow = this.#choose(this.#branches[index]);
    }
    // What a port's floor sends counts towards its tenant's floor too.
    const branch = this.#branchOf[flow];
    ofTenants.charge(branch.index, this.#length, branch.mostAhead);
    return flow;
  }

  #nextInTurn(): number {
    const index = this.#top.dequeue();
    const branch = this.#branches[index];
    if (branch === undefined || branch.chosen + branch.unchosen === 0) {
      throw wrongAnswer(index, "among the tenants");
    }
    if (!branch.choosesAhead) return this.#choose(branch);
    const { firstFlow, firstLength } = branch;
    branch.firstFlow = branch.secondFlow;
    branch.firstLength = branch.secondLength;
    branch.chosen--;
    if (branch.unchosen > 0) this.#chooseAhead(branch);
    this.#length = firstLength;
    return firstFlow;
  }

  #chooseAhead(branch: BranchState): void {
    branch.secondFlow = this.#choose(branch);
    branch.secondLength = this.#length;
    if (branch.chosen++ === 0) {
      branch.firstFlow = branch.secondFlow;
      branch.firstLength = branch.secondLength;
    }
    this.#top.enqueue(branch.index, this.#length);
  }

  #choose(branch: BranchState): number {
    const place = branch.scheduler === undefined ? 0 : branch.scheduler.dequeue();
    const flow = branch.flows[place];
    if (flow === undefined || this.#unchosenOf[flow] === 0) {
      throw wrongAnswer(place, "inside a tenant");
    }
    this.#take(branch, flow);
    return flow;
  }

  #take(branch: BranchState, flow: number): void {
    this.#length = this.#snapshot.preview(flow);
    this.#unchosenOf[flow]--;
    branch.unchosen--;
  }
}

function wrongAnswer(answer: unknown, where: string): Error {
  return new ContractViolation(
    `dequeue returned ${String(answer)} ${where}, which is no flow that has a packet`,
  );
}
