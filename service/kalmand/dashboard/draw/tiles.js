// Map tiles under a geographic plan.

import { WORLD } from "../space.js";

const TILE_PIXELS = 256;
const DEEPEST = 19;
const KEPT = 200;

/** Least recently drawn first. */
const cache = new Map();

function tile(template, z, x, y, onLoad) {
  const address = template.replaceAll("{z}", z).replaceAll("{x}", x).replaceAll("{y}", y);
  let image = cache.get(address);
  if (!image && !onLoad) return null;
  image ??= Object.assign(new Image(), { onload: onLoad, src: address });
  cache.delete(address);
  cache.set(address, image);
  if (cache.size > KEPT) cache.delete(cache.keys().next().value);
  return image.complete && image.naturalWidth ? image : null;
}

export function drawTiles(context, plane, template) {
  const z = Math.max(0, Math.min(DEEPEST, Math.round(Math.log2((WORLD * plane.scale) / TILE_PIXELS))));
  const across = 2 ** z;
  const size = WORLD / across;
  const { left, right, top, bottom } = plane.extent;
  const [firstColumn, lastColumn] = [left, right].map((x) => Math.floor((x + WORLD / 2) / size));
  const [firstRow, lastRow] = [top, bottom].map((y) => Math.floor((WORLD / 2 - y) / size));
  if ((lastColumn - firstColumn + 1) * (lastRow - firstRow + 1) > KEPT) return;
  // Faded, so that the tracks stay the subject in either theme.
  context.globalAlpha = 0.5;
  for (let row = Math.max(firstRow, 0); row <= Math.min(lastRow, across - 1); row++) {
    for (let column = firstColumn; column <= lastColumn; column++) {
      const [x, nextX] = [column, column + 1].map((i) => Math.round(plane.x(i * size - WORLD / 2)));
      const [y, nextY] = [row, row + 1].map((i) => Math.round(plane.y(WORLD / 2 - i * size)));
      const wrapped = ((column % across) + across) % across;
      // Until a tile comes, part of a coarser one that is already here stands in.
      for (let up = 0; up <= Math.min(z, 4); up++) {
        const image = tile(template, z - up, wrapped >> up, row >> up, up ? null : () => plane.redraw());
        if (!image) continue;
        const part = image.naturalWidth / 2 ** up;
        const source = [(wrapped % 2 ** up) * part, (row % 2 ** up) * part, part, part];
        context.drawImage(image, ...source, x, y, nextX - x, nextY - y);
        break;
      }
    }
  }
  context.globalAlpha = 1;
}
