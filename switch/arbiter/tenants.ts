/**
 * Tenants and floors for any algorithm: a `Scheduler` made of one scheduler that chooses a tenant,
 * and one in each tenant that chooses a flow (Bennett and Zhang's H-PFQ).
 *
 * A tenant offers the top scheduler two bundles of packets at a time. With one, it would seem to go
 * idle after each, and DRR would end its turn.
 *
 * Floors that are due go before all that: first those of ports, then those of tenants. A tenant with
 * a floor in it therefore chooses nothing ahead of time.
 *
 * @module
 */

import type { Scheduler } from "../../plugins/contract.ts";
import { Advances, schedulerOf } from "./advances.ts";
import { BranchState, endsBundle, flowOf, lengthOf, wrongAnswer } from "./branch.ts";
import { FloorClocks } from "./floor_clocks.ts";
import type { Snapshot } from "./snapshot.ts";
import type { Tree } from "./tree.ts";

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
  readonly #floors: Floors | undefined;
  /** The branch whose bundle is partly sent. */
  #sending: BranchState | undefined = undefined;

  /** It reads lengths from `snapshot`, so packets must come by {@link collect}. */
  constructor(tree: Tree, snapshot: Snapshot) {
    this.#snapshot = snapshot;
    const top = this.#top = schedulerOf(tree.top);
    this.#floors = top instanceof Advances ? new Floors(tree, top) : undefined;
    this.#branches = tree.branches.map((_, index) => new BranchState(tree, index, snapshot));
    this.#branchOf = tree.flows.map(() => this.#branches[0]);
    this.#placeOf = new Int32Array(tree.flows.length);
    for (const branch of this.#branches) {
      branch.flows.forEach((flow, place) => {
        this.#branchOf[flow] = branch;
        this.#placeOf[flow] = place;
      });
    }
  }

  /** Takes in a flow's new requests, as {@link Snapshot.collect} does for other schedulers. */
  collect(flow: number, end: number, aggregate: number): void {
    const branch = this.#branchOf[flow];
    // Without floors, only the tenant's own scheduler needs to hear of each packet.
    const isDirect = branch.scheduler !== undefined && this.#floors === undefined;
    const to = isDirect ? branch.scheduler : this;
    const place = isDirect ? this.#placeOf[flow] : flow;
    branch.unchosen += this.#snapshot.collect(flow, end, aggregate, to, place);
    branch.offerTo(this.#top);
  }

  enqueue(flow: number, length: number): void {
    const branch = this.#branchOf[flow];
    branch.scheduler?.enqueue(this.#placeOf[flow], length);
    if (branch.window === 0) this.#top.enqueue(branch.index, length);
    this.#floors?.ofPorts.arrived(flow);
    this.#floors?.ofTenants.arrived(branch.index);
  }

  dequeue(): number {
    const floors = this.#floors;
    return floors === undefined ? flowOf(this.#nextInTurn()) : this.#dequeueWithFloors(floors);
  }

  #dequeueWithFloors(floors: Floors): number {
    const choice = this.#nextByFloor(floors) || this.#nextInTurn();
    const flow = flowOf(choice);
    const length = lengthOf(choice);
    const branch = this.#branchOf[flow];
    floors.advances.departed(branch.index, length);
    branch.advances?.departed(this.#placeOf[flow], length);
    floors.ofPorts.departed(flow, length);
    floors.ofTenants.departed(branch.index, length);
    return flow;
  }

  /** The choice of the most urgent floor, or 0 if none is due. */
  #nextByFloor({ ofPorts, ofTenants }: Floors): number {
    const flow = ofPorts.next;
    let choice: number;
    if (flow >= 0) {
      choice = this.#branchOf[flow].chooseFrom(flow);
      ofPorts.charge(flow, lengthOf(choice), lengthOf(choice));
    } else {
      const index = ofTenants.next;
      if (index < 0) return 0;
      choice = this.#branches[index].choose();
    }
    // What a port's floor sends counts towards its tenant's floor too.
    const branch = this.#branchOf[flowOf(choice)];
    ofTenants.charge(branch.index, lengthOf(choice), branch.mostAhead);
    return choice;
  }

  #nextInTurn(): number {
    const branch = this.#sending ?? this.#askTop();
    if (branch.window === 0) return branch.choose();
    const choice = branch.shift();
    this.#sending = endsBundle(choice) ? undefined : branch;
    return choice;
  }

  #askTop(): BranchState {
    const index = this.#top.dequeue();
    const branch = this.#branches[index];
    if (branch === undefined || branch.offered + branch.unchosen === 0) {
      throw wrongAnswer(index, "among the tenants");
    }
    if (branch.offered > 0) branch.offered--;
    branch.offerTo(this.#top);
    return branch;
  }
}
