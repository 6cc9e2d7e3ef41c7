/**
 * A ping beside four TCP connections through mysched, CAKE, and fq_codel under HTB, in one emulated
 * guest. The first round is of uploads, and the second of downloads.
 *
 * The guest's clock counts instructions, so it has the CPU of a slow real machine. On the real
 * clock, emulation would fill its CPU at 20 Mbit/s, and the delays would be those of the emulator.
 *
 * @module
 */

import { showProgress } from "../switch/cli/terminal.ts";
import { formatRate } from "../switch/common/units.ts";
import { bootWithCheckout } from "../tests/support/checkout_guest.ts";
import { Guest, missingForGuest } from "../tests/support/guest.ts";
import { unmet } from "../tests/support/requirements.ts";
import {
  addBridge,
  addHosts,
  type Path,
  PATIENT,
  QDISCS,
  SENDER_ADDRESS,
  startSwitch,
} from "./cake/paths.ts";
import { RECEIVER_ADDRESS } from "./hosts.ts";
import type { Bench, Target } from "./report.ts";
import {
  CONNECTIONS,
  type Load,
  measureUnderLoad,
  recorded,
  type UnderLoad,
} from "./under_load.ts";

const RATES = [1e6, 5e6, 20e6];
const PROGRAMS = ["ip", "tc", "ss", "ping", "iperf3"];
const MODULES = ["veth", "bridge", "tun", "sch_cake", "sch_htb", "tcp_diag", "tcp_bbr"];
const OURS = "mysched";
/** One nanosecond for each instruction, and a jump to the next timer when the guest is idle. */
const COUNTING_CLOCK = ["-icount", "shift=0,sleep=off"];
/** For the JIT compiler to finish. */
const COMPILING_SECONDS = 5;

interface Traffic {
  readonly control: string;
  readonly ecn: boolean;
}

const TRAFFIC: Record<string, Traffic> = {
  CUBIC: { control: "cubic", ecn: false },
  "CUBIC with ECN": { control: "cubic", ecn: true },
  BBR: { control: "bbr", ecn: false },
  "BBR with ECN": { control: "bbr", ecn: true },
};
const CHARTED = "CUBIC";

interface Case extends Traffic, Pick<Load, "warmUp" | "seconds"> {
  /** Whether the host that pings is the one that receives. */
  readonly isDownload: boolean;
}

interface Run extends UnderLoad {
  /** The percentage of the time under load in which the guest's CPU was not idle. */
  readonly busy: number;
}

async function cpuSeconds(guest: Guest): Promise<{ all: number; idle: number }> {
  const [all, idle] = (await guest.run("cat /proc/uptime")).split(" ").map(Number);
  return { all, idle };
}

async function measure(guest: Guest, path: Path, one: Case): Promise<Run> {
  const { control, ecn, isDownload, warmUp, seconds } = one;
  const [inSender, inReceiver] = [path.sender, path.receiver].map((name) =>
    `nsenter -n/run/netns/${name}`
  );
  const [sender, receiver] = [inSender, inReceiver].map((prefix) => ({
    run: (command: string) => guest.run(`${prefix} /usr/bin/${command}`, PATIENT),
  }));
  await guest.run(`${inSender} sh -c 'echo ${Number(ecn)} > /proc/sys/net/ipv4/tcp_ecn'`);
  let before = { all: NaN, idle: NaN };
  const start = async () => {
    await guest.run(`
      ${inReceiver} iperf3 --server --one-off > /dev/null 2>&1 &
      echo $! > /tmp/iperf
      until ${inReceiver} ss -Hltn | grep -q .; do kill -0 $! || exit 1; done
      ${inSender} iperf3 --client ${RECEIVER_ADDRESS} --time 0 --parallel ${CONNECTIONS} \\
        --congestion ${control} > /dev/null 2>&1 &
      echo $! >> /tmp/iperf`);
    before = await cpuSeconds(guest);
  };
  const wait = (seconds: number) => guest.run(`sleep ${seconds}`, PATIENT);
  const [pinger, pinged] = isDownload ? [receiver, SENDER_ADDRESS] : [sender, RECEIVER_ADDRESS];
  const figures = await measureUnderLoad({ wait, pinger, pinged, sender, start, warmUp, seconds });
  const after = await cpuSeconds(guest);
  // The receiver has unread data or gets more, so it resets the connections and the path falls idle.
  await guest.run("kill -9 $(cat /tmp/iperf)");
  return { ...figures, busy: 100 * (1 - (after.idle - before.idle) / (after.all - before.all)) };
}

async function report(
  bench: Bench,
  rate: number,
  traffic: string,
  runs: Map<string, Run[]>,
): Promise<void> {
  const setting = `${traffic}, ${formatRate(rate)}, on one emulated CPU`;
  const peers = Object.keys(QDISCS);
  const rounds = runs.get(peers[0])!.length;
  const compare = (
    what: string,
    unit: string,
    figure: (run: Run) => number,
    { limit, isDrawn }: { limit?: Pick<Target, "atLeast" | "atMost">; isDrawn?: boolean } = {},
  ) =>
    bench.compare({
      title: `${what}, ${setting}`,
      unit,
      contenders: recorded(runs, figure),
      targets: limit && peers.map((to) => ({ of: OURS, to, ...limit })),
      point: isDrawn && traffic === CHARTED ? { chart: "cake", axis: what, x: rate } : undefined,
      rounds,
    });
  const noLonger = { limit: { atMost: 1 }, isDrawn: true };
  await compare("Idle ping", "ms", (run) => run.idlePing);
  await compare("Ping under load", "ms", (run) => run.loadedPing, noLonger);

  // A gain can be nothing or less, so it is judged by a difference and not by a ratio.
  const ours = runs.get(OURS);
  const pairs = new Map(ours && peers.map((peer) => [`${OURS} less ${peer}`, runs.get(peer)!]));
  await bench.compare({
    title: `Ping's gain over idle, ${setting}`,
    unit: "ms",
    contenders: {
      ...recorded(runs, (run) => run.pingGain),
      ...recorded(pairs, (peer, round) => ours![round].pingGain - peer.pingGain),
    },
    targets: [...pairs.keys()].map((of) => ({ of, atMost: 0 })),
    rounds,
  });
  await compare("Pings lost", "pings", (run) => run.pingsLost);
  await compare("The bulk connections' queue", "ms", (run) => run.bulkQueue, noLonger);
  await compare("Goodput", "Mbit/s", (run) => run.goodput / 1e6, {
    limit: { atLeast: 0.97 },
    isDrawn: true,
  });
  await compare("Segments sent again", "segments", (run) => run.retransmissions);
  await compare("CPU in use", "%", (run) => run.busy);
}

export default async function cake(bench: Bench): Promise<void> {
  const missing = unmet({ commands: PROGRAMS, missing: missingForGuest() });
  if (missing.length > 0) return bench.skip("CAKE and fq_codel", missing.join(", "));
  const { quick } = bench;
  if (quick) bench.skip("mysched beside CAKE", "a full run, as Deno is slow to start in a guest");
  const rates = quick ? [5e6] : RATES;
  const shapers = [...quick ? [] : [OURS], ...Object.keys(QDISCS)];
  const [rounds, warmUp, seconds] = quick ? [1, 0.2, 0.3] : [2, 3, 3];
  const paths = rates.flatMap((rate) => shapers.map((shaper) => ({ rate, shaper })))
    .map((path, index) => ({ ...path, sender: `a${index}`, receiver: `b${index}` }));
  const ours = paths.filter(({ shaper }) => shaper === OURS);

  showProgress("Starting the guest");
  const contents = { modules: MODULES, programs: PROGRAMS, qemuOptions: COUNTING_CLOCK };
  await using guest = await (quick ? Guest.boot(contents) : bootWithCheckout(contents));
  await guest.run("mkdir -p /var && ln -s /run /var/run");
  if (!quick) await startSwitch(guest, ours);
  for (const path of paths) {
    if (path.shaper !== OURS) await addBridge(guest, path);
    await addHosts(guest, path);
  }
  const compiling = { ...TRAFFIC.CUBIC, isDownload: false, warmUp: COMPILING_SECONDS, seconds: 1 };
  if (!quick) await measure(guest, ours.at(-1)!, compiling);

  for (const rate of rates) {
    for (const traffic of quick ? ["BBR with ECN"] : Object.keys(TRAFFIC)) {
      const runs = new Map<string, Run[]>(shapers.map((shaper) => [shaper, []]));
      for (let round = 1; round <= rounds; round++) {
        const one = { ...TRAFFIC[traffic], isDownload: round === 2, warmUp, seconds };
        for (const path of paths.filter((path) => path.rate === rate)) {
          showProgress(
            `${formatRate(rate)}, ${traffic}: ${path.shaper}, round ${round} of ${rounds}`,
          );
          runs.get(path.shaper)!.push(await measure(guest, path, one));
        }
      }
      await report(bench, rate, traffic, runs);
    }
  }
}
