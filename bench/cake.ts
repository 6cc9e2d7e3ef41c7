/**
 * A ping beside four CUBIC uploads through mysched, CAKE, and fq_codel under HTB, in one emulated
 * guest. Each path joins two namespaces, shapes on the way to the receiver, and charges a frame its
 * length with the Ethernet header.
 *
 * The guest's clock counts instructions, so it has the CPU of a slow real machine. On the real
 * clock, emulation would fill its CPU at 20 Mbit/s, and the delays would be those of the emulator.
 *
 * @module
 */

import { showProgress } from "../switch/cli/terminal.ts";
import { formatRate } from "../switch/common/units.ts";
import { bootWithCheckout, IN_CHECKOUT } from "../tests/support/checkout_guest.ts";
import { Guest, missingForGuest } from "../tests/support/guest.ts";
import { unmet } from "../tests/support/requirements.ts";
import { RECEIVER_ADDRESS } from "./hosts.ts";
import type { Bench, Target } from "./report.ts";
import { CONNECTIONS, measureUnderLoad, recorded, type UnderLoad } from "./under_load.ts";

const RATES = [1e6, 5e6, 20e6];
const PROGRAMS = ["ip", "tc", "ss", "ping", "iperf3"];
const MODULES = ["veth", "bridge", "tun", "sch_cake", "sch_htb", "tcp_diag"];
const OURS = "mysched";
/** One nanosecond for each instruction, and a jump to the next timer when the guest is idle. */
const COUNTING_CLOCK = ["-icount", "shift=0,sleep=off"];
/** A busy second of the guest takes many real ones. */
const PATIENT = { timeoutMs: 300_000 };
/** For the JIT compiler to finish. */
const COMPILING_SECONDS = 5;

const QDISCS: Record<string, (device: string, rate: number) => string> = {
  CAKE: (device, rate) => `tc qdisc add dev ${device} root cake bandwidth ${rate}bit raw`,
  "HTB + fq_codel": (device, rate) =>
    `tc qdisc add dev ${device} root handle 1: htb default 1
    tc class add dev ${device} parent 1: classid 1:1 htb rate ${rate}bit quantum 1514
    tc qdisc add dev ${device} parent 1:1 fq_codel`,
};

interface Path {
  readonly shaper: string;
  readonly rate: number;
  /** Each names a namespace and its interface. */
  readonly sender: string;
  readonly receiver: string;
}

interface Run extends UnderLoad {
  /** The percentage of the time under load in which the guest's CPU was not idle. */
  readonly busy: number;
}

/** One switch carries all its paths, in a VLAN each, since Deno is slow to start in the guest. */
async function startSwitch(guest: Guest, paths: readonly Path[]): Promise<void> {
  const ports = paths.map(({ sender, receiver, rate }, index) =>
    `--port tap:${sender},vlan=${index + 1} --port tap:${receiver},vlan=${
      index + 1
    },rate=${rate}bit`
  );
  const script = `${IN_CHECKOUT}
    deno run -A switch/main.ts ${ports.join(" ")} > /tmp/mysched.log 2>&1 &
    until grep -qs ready /tmp/mysched.log; do
      kill -0 $! || { cat /tmp/mysched.log; exit 1; }
      sleep 1
    done`;
  await guest.run(script, PATIENT);
}

/**
 * A promiscuous bridge forwards a clone of each frame, which belongs to no socket, as after a TAP or
 * a wire. Otherwise TCP would see its frames waiting in the qdisc, and hold back the next ones.
 */
async function addBridge(guest: Guest, { shaper, rate, sender, receiver }: Path): Promise<void> {
  await guest.run(`set -e
    ip link add ${sender}.bridge up promisc on type bridge
    for end in ${sender} ${receiver}; do
      ip link add $end.near up master ${sender}.bridge type veth peer name $end
    done
    ${QDISCS[shaper](`${receiver}.near`, rate)}`);
}

async function addHosts(guest: Guest, { sender, receiver }: Path): Promise<void> {
  for (const [name, address] of [[sender, "10.0.0.1"], [receiver, RECEIVER_ADDRESS]]) {
    await guest.run(`set -e
      ip netns add ${name}
      ip link set dev ${name} netns ${name} up
      ip -n ${name} address add ${address}/24 dev ${name}`);
  }
}

async function cpuSeconds(guest: Guest): Promise<{ all: number; idle: number }> {
  const [all, idle] = (await guest.run("cat /proc/uptime")).split(" ").map(Number);
  return { all, idle };
}

async function measure(guest: Guest, path: Path, warmUp: number, seconds: number): Promise<Run> {
  const [inSender, inReceiver] = [path.sender, path.receiver].map((name) =>
    `nsenter -n/run/netns/${name}`
  );
  const sender = {
    run: (command: string) => guest.run(`${inSender} /usr/bin/${command}`, PATIENT),
  };
  let before = { all: NaN, idle: NaN };
  const start = async () => {
    await guest.run(`
      ${inReceiver} iperf3 --server --one-off > /dev/null 2>&1 &
      echo $! > /tmp/iperf
      until ${inReceiver} ss -Hltn | grep -q .; do kill -0 $! || exit 1; done
      ${inSender} iperf3 --client ${RECEIVER_ADDRESS} --time 0 --parallel ${CONNECTIONS} \\
        --congestion cubic > /dev/null 2>&1 &
      echo $! >> /tmp/iperf`);
    before = await cpuSeconds(guest);
  };
  const wait = (seconds: number) => guest.run(`sleep ${seconds}`, PATIENT);
  const load = { wait, pinger: sender, pinged: RECEIVER_ADDRESS, sender, start, warmUp, seconds };
  const figures = await measureUnderLoad(load);
  const after = await cpuSeconds(guest);
  // The receiver has unread data or gets more, so it resets the connections and the path falls idle.
  await guest.run("kill -9 $(cat /tmp/iperf)");
  return { ...figures, busy: 100 * (1 - (after.idle - before.idle) / (after.all - before.all)) };
}

async function report(bench: Bench, rate: number, runs: Map<string, Run[]>): Promise<void> {
  const peers = Object.keys(QDISCS);
  const rounds = runs.get(peers[0])!.length;
  const compare = (
    what: string,
    unit: string,
    figure: (run: Run) => number,
    { limit, isDrawn }: { limit?: Pick<Target, "atLeast" | "atMost">; isDrawn?: boolean } = {},
  ) =>
    bench.compare({
      title: `${what}, ${formatRate(rate)}, on one emulated CPU`,
      unit,
      contenders: recorded(runs, figure),
      targets: limit && peers.map((to) => ({ of: OURS, to, ...limit })),
      point: isDrawn ? { chart: "cake", axis: what, x: rate } : undefined,
      rounds,
    });
  const noLonger = { limit: { atMost: 1 }, isDrawn: true };
  await compare("Idle ping", "ms", (run) => run.idlePing);
  await compare("Ping under load", "ms", (run) => run.loadedPing, noLonger);

  // A gain can be nothing or less, so it is judged by a difference and not by a ratio.
  const ours = runs.get(OURS);
  const pairs = new Map(ours && peers.map((peer) => [`${OURS} less ${peer}`, runs.get(peer)!]));
  await bench.compare({
    title: `Ping's gain over idle, ${formatRate(rate)}, on one emulated CPU`,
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
  if (!quick) await measure(guest, ours.at(-1)!, COMPILING_SECONDS, 1);

  for (const rate of rates) {
    const runs = new Map<string, Run[]>(shapers.map((shaper) => [shaper, []]));
    for (let round = 1; round <= rounds; round++) {
      for (const path of paths.filter((path) => path.rate === rate)) {
        showProgress(`${formatRate(rate)}: ${path.shaper}, round ${round} of ${rounds}`);
        runs.get(path.shaper)!.push(await measure(guest, path, warmUp, seconds));
      }
    }
    await report(bench, rate, runs);
  }
}
