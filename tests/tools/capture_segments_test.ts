import assert from "node:assert/strict";
import { Namespace, namespacesAnd } from "../support/namespace.ts";
import { run } from "../support/process.ts";
import { testNeeding } from "../support/requirements.ts";
import { until } from "../support/wait.ts";
import { ipFrame, pcap, read } from "./captures.ts";
import { mysched, withFolder } from "./commands.ts";

async function lengthsOf(frames, { mtu, ...format } = {}) {
  return (await read(pcap(frames, format), { mtu })).frames.map(({ length }) => length);
}

Deno.test("an offloaded frame is cut to the MTU, and each segment repeats the headers", async () => {
  for (
    const [how, expected] of [
      [{}, [1514, 1514, 170]],
      [{ hasLength: false }, [1514, 1514, 170]],
      [{ version: 6 }, [1514, 1514, 230]],
      [{ version: 6, hasLength: false }, [1514, 1514, 230]],
      [{ tags: 2 }, [1522, 1522, 178]],
      [{ protocol: 17 }, [1514, 1514, 98]],
      [{ linkType: 276 }, [1514, 1514, 170]],
      [{ linkType: 101 }, [1514, 1514, 170]],
    ]
  ) {
    for (const snap of [44, 64, 65535]) {
      const lengths = await lengthsOf([ipFrame(3000, how)], { snap, linkType: how.linkType });
      assert.deepEqual(lengths, expected, JSON.stringify([how, snap]));
    }
  }
});

Deno.test("a packet of over 64 KiB is cut, and loses IPv6's jumbo header", async () => {
  for (const [size, version] of [[1448, 4], [1428, 6]]) {
    const packet = ipFrame(128 * size, { version, hasLength: false, isJumbo: true });
    assert.deepEqual(await lengthsOf([packet]), Array(128).fill(1514));
  }
});

Deno.test("a full frame stays whole, with its tags or its check sequence", async () => {
  const frames = [{}, { tags: 1 }, { trailer: 4 }].map((how) => ipFrame(1448, how));
  assert.deepEqual(await lengthsOf(frames), [1514, 1518, 1518]);
  assert.deepEqual((await read(pcap(frames))).warnings, []);
});

Deno.test("the smaller MSS of a connection's own handshake decides, within the MTU", async () => {
  const after = async (ours, theirs, settings, port) => {
    const handshake = [ipFrame(0, { mss: ours }), ipFrame(0, { mss: theirs, isReply: true })];
    return (await lengthsOf([...handshake, ipFrame(20000, { port })], settings))[2];
  };
  assert.equal(await after(1460, 1360), 1414);
  assert.equal(await after(1360, 1460), 1414);
  assert.equal(await after(1360, 1360, {}, 1001), 1514);
  assert.equal(await after(8960, 8960), 9014);
  assert.equal(await after(8960, 8960, { mtu: 4000 }), 4014);
  assert.equal(await after(65495, 65495), 1514);
});

Deno.test("simulate says what it has cut and what it could not, and takes --mtu", () =>
  withFolder(async (folder) => {
    await Deno.writeFile(`${folder}/in`, pcap([ipFrame(8948), ipFrame(5000, { protocol: 1 })]));
    const simulate = async (flags) => {
      const { stdout, stderr } = await mysched(folder, `simulate --pcap in ${flags}`);
      return [JSON.parse(stdout).algorithms[0].flows[0].sent, stderr];
    };
    const [sent, warnings] = await simulate("--json");
    assert.deepEqual(sent, { frames: 8, bytes: 8948 + 7 * 66 + 5042 });
    assert.match(warnings, /cut 1 offloaded frame .* into 7 segments of up to 1514 bytes/);
    assert.match(warnings, /played 1 frame over the MTU whole/);
    assert.deepEqual(await simulate("--json --mtu 9000"), [{ frames: 2, bytes: 14056 }, ""]);
  }));

/** Sends a megabyte over TCP to the address in its argument, or receives it there. */
const PEER = `const [role, hostname] = Deno.args;
if (role === "receive") {
  const listener = Deno.listen({ hostname, port: 5001 });
  console.log();
  await new Response((await listener.accept()).readable).bytes();
} else {
  const connection = await Deno.connect({ hostname, port: 5001 });
  await new Blob([new Uint8Array(1e6)]).stream().pipeTo(connection.writable);
}`;

testNeeding(
  namespacesAnd("tcpdump", "ethtool"),
  "a capture of real TSO is cut into the very segments that Linux makes of it",
  () =>
    withFolder(async (folder) => {
      // Frames reach the bridge whole, and Linux cuts them as they leave by `out`. With an MTU below
      // 1500, a frame of two segments could be short enough to pass for a whole one.
      await using sender = await Namespace.create();
      await using receiver = await Namespace.create();
      await sender.run(
        "ip link add name near mtu 1600 type veth peer name in mtu 1600",
        "ip link add name out mtu 2000 type veth peer name far mtu 2000",
        "ip link add name sw type bridge",
        "ip link set dev in master sw up",
        "ip link set dev out master sw up",
        "ip link set dev sw up",
        "ethtool --offload out tso off gso off",
      );
      await sender.configure("near", "192.0.2.1/24", "2001:db8::1/64");
      await receiver.adopt("far", sender, "192.0.2.2/24", "2001:db8::2/64");

      for (const address of ["192.0.2.2", "2001:db8::2"]) {
        const peer = (role) => [Deno.execPath(), "eval", "--no-config", PEER, role, address];
        const captures = [];
        for (const name of ["in", "out"]) {
          const file = `${folder}/${name}.pcap`;
          const child = sender.spawn(
            `tcpdump -Z root -U -B 8192 --immediate-mode -s 96 -i ${name} -w ${file} tcp and host ${address}`,
            { stdout: "null" },
          );
          const said = child.stderr.getReader();
          await said.read();
          captures.push({ file, child, said });
        }
        const listener = receiver.spawn(peer("receive"), { stderr: "null" });
        const printed = listener.stdout.getReader();
        await printed.read();
        await sender.run(peer("send"));
        await Promise.all([listener.status, printed.cancel()]);

        const results = [];
        for (const { file, child, said } of captures) {
          const closing = [
            "tcpdump",
            "-r",
            file,
            address.includes(":") ? "ip6[53] & 1 = 1" : "tcp[13] & 1 = 1",
          ];
          await until(async () => await run(closing) !== "", "the end of the connection");
          child.kill();
          await Promise.all([child.status, said.cancel()]);
          const { frames, warnings } = await read(await Deno.readFile(file));
          const data = frames.map(({ length }) => length).filter((length) => length > 110);
          results.push({ warnings, data: data.sort((a, b) => a - b) });
        }
        const [whole, cut] = results;
        assert.match(whole.warnings.join(), /cut \d+ offloaded frames .* up to 1614 bytes/);
        assert.deepEqual(cut.warnings, []);
        assert.ok(cut.data.length > 600);
        assert.deepEqual(whole.data, cut.data);
      }
    }),
);
