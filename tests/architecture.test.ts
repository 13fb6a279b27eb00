import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { dirname, join, normalize } from "node:path";
import { ERROR_CODES } from "@homelab-deploy/protocol";
import { REPOSITORY, run } from "./lab/processes.ts";

const SHARED = ["protocol", "bus", "command-line", "http"];
const MAY_IMPORT = {
  "packages/protocol": [],
  "packages/files": [],
  "packages/bus": ["protocol"],
  "packages/rebuild": ["protocol"],
  "packages/fleet": ["protocol", "bus", "files"],
  "packages/command-line": ["protocol"],
  "packages/http": ["protocol"],
  "apps/listener": [...SHARED, "files", "rebuild"],
  "apps/deploy": [...SHARED, "files", "fleet"],
  "apps/mcp": [...SHARED, "fleet"],
};

const read = (file) => readFileSync(join(REPOSITORY, file), "utf8");
const sources = [...new Bun.Glob("{apps,packages}/*/src/**/*.ts").scanSync(REPOSITORY)].filter(
  (file) => !file.endsWith(".test.ts"),
);
const placeOf = (file) => file.split("/").slice(0, 2).join("/");
const importsOf = (file) =>
  [...read(file).matchAll(/(?:\bfrom |\bimport\(|^import )"([^"]+)"/gm)].map(([, name]) => name);

function isAllowed(file, name) {
  const place = placeOf(file);
  if (name.startsWith("."))
    return normalize(join(dirname(file), name)).startsWith(`${place}/`) || name.endsWith("/package.json");
  if (name.startsWith("node:")) return place !== "packages/protocol";
  const dependency = name
    .split("/")
    .slice(0, name.startsWith("@") ? 2 : 1)
    .join("/");
  const ours = /^@homelab-deploy\/(.*)/.exec(name)?.[1];
  return (
    dependency in JSON.parse(read(`${place}/package.json`)).dependencies && (!ours || MAY_IMPORT[place].includes(ours))
  );
}

test("each package imports only what its place allows and its manifest declares", () => {
  expect(new Set(sources.map(placeOf))).toEqual(new Set(Object.keys(MAY_IMPORT)));
  expect(
    sources.flatMap((file) =>
      importsOf(file)
        .filter((name) => !isAllowed(file, name))
        .map((name) => `${file} imports ${name}`),
    ),
  ).toEqual([]);
  expect(
    ["@homelab-deploy/fleet", "../../../packages/fleet/src/index.ts"].map((name) =>
      isAllowed("apps/listener/src/main.ts", name),
    ),
  ).toEqual([false, false]);
});

/** Each circle of imports, as the files along it. */
function circlesIn(graph) {
  const [circles, done] = [[], new Set()];
  const visit = (file, path) => {
    if (path.includes(file)) circles.push([...path.slice(path.indexOf(file)), file].join(" → "));
    else if (!done.has(file)) {
      for (const next of graph.get(file) ?? []) visit(next, [...path, file]);
      done.add(file);
    }
  };
  for (const file of graph.keys()) visit(file, []);
  return circles;
}

test("no files import each other in a circle, not even for types", () => {
  const localImports = (file) =>
    importsOf(file).flatMap((name) => (name.startsWith(".") ? join(dirname(file), name) : []));
  expect(circlesIn(new Map(sources.map((file) => [file, localImports(file)])))).toEqual([]);
  expect(circlesIn(new Map(Object.entries({ a: ["b"], b: ["c"], c: ["b"] })))).toEqual(["b → c → b"]);
});

test("only the bus knows NATS, and the fleet prints nothing", () => {
  expect(new Set(sources.filter((file) => read(file).includes('"@nats-io/')).map(placeOf))).toEqual(
    new Set(["packages/bus"]),
  );
  expect(
    sources.filter((file) => file.startsWith("packages/fleet") && /console\.|process\.std/.test(read(file))),
  ).toEqual([]);
});

test("no export is left without a user", async () => {
  const files = (
    await run(["git", "ls-files", "--cached", "--others", "--exclude-standard", "*.ts"], { cwd: REPOSITORY })
  ).split("\n");
  const uses = Map.groupBy(
    files.flatMap((file) => read(file).match(/\w+/g)),
    (word) => word,
  );
  const exported = sources
    .filter((file) => !file.endsWith("/released.ts"))
    .flatMap((file) =>
      [...read(file).matchAll(/^export (?:async )?(?:function|const|class|interface|type) (\w+)/gm)].map(
        ([, name]) => name,
      ),
    );
  expect(exported.filter((name) => uses.get(name).length < 2)).toEqual([]);
});

test("the manual explains every error code, and its links lead somewhere", async () => {
  expect(ERROR_CODES.filter((code) => !read("docs/troubleshooting.md").includes(`\`${code}\``))).toEqual([]);
  for (const page of ["README.md", ...new Bun.Glob("docs/*.md").scanSync(REPOSITORY)]) {
    for (const [, path, anchor] of read(page).matchAll(/\]\(([^)#]*)(?:#([^)]+))?\)/g)) {
      const headings = read(path ? join(dirname(page), path) : page).match(/^#+ .*/gm) ?? [];
      if (anchor)
        expect(
          headings.map((line) =>
            line
              .toLowerCase()
              .replace(/^#+ |[^\w -]/g, "")
              .replaceAll(" ", "-"),
          ),
        ).toContain(anchor);
    }
  }
});
