import { writeFileSync } from "node:fs";
import { declaredOptions, optionsPage, PAGE } from "./page.ts";

writeFileSync(PAGE, optionsPage(await declaredOptions()));
