/** The paper's figures 6 and 7: throughput against the number of clients. */

import { each } from "./measure.ts";
import { canSend, type Case, runExperiment } from "./paper/experiment.ts";
import type { Bench } from "./report.ts";

export default async function clients(bench: Bench): Promise<void> {
  const counts = bench.quick ? [2] : [1, 2, 4, 8];
  const mpps = async (given: Case): Promise<number> =>
    (await runExperiment("throughput", bench, given)).mpps;

  for (const clients of canSend(bench, "clients on UDP sockets") ? counts : []) {
    await bench.compare({
      title: `${clients} client threads on one CPU, on UDP sockets`,
      unit: "Mpps",
      point: { chart: "clients-udp", axis: "clients on UDP sockets", x: clients },
      contenders: {
        "no scheduler": () => mpps({ clients, udp: true }),
        mysched: () => mpps({ clients, udp: true, algorithm: "qfq+" }),
        HTB: () => mpps({ clients, udp: true, htb: true }),
      },
      targets: [{ of: "mysched", to: "no scheduler", atLeast: 0.95 }],
    });
  }
  for (const clients of counts) {
    await bench.compare({
      title: `${clients} client threads on one CPU, with no I/O`,
      unit: "M decisions/s",
      point: { chart: "clients-no-io", axis: "clients with no I/O", x: clients },
      contenders: each(
        bench.quick ? ["drr"] : ["drr", "qfq", "qfq+"],
        (algorithm) => mpps({ clients, algorithm }),
      ),
      rounds: bench.fewRounds,
    });
  }
}
