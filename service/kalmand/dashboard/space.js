// Where a track's estimates lie on a plan: Web Mercator for latitude and longitude, else x and y as they are.

import { ellipse, quantile, silence } from "./statistics.js";

const RADIUS = 6378137;
const ECCENTRICITY_SQUARED = 6.69437999014e-3;
const DEGREE = Math.PI / 180;
/** Mercator puts the poles at infinity. */
const LAST_LATITUDE = 89.999;

export const WORLD = 2 * Math.PI * RADIUS;

export const eastingOf = (lon) => RADIUS * lon * DEGREE;
export const northingOf = (lat) =>
  RADIUS * Math.asinh(Math.tan(Math.max(-LAST_LATITUDE, Math.min(LAST_LATITUDE, lat)) * DEGREE));
export const longitudeOf = (x) => x / RADIUS / DEGREE;
export const latitudeOf = (y) => Math.atan(Math.sinh(y / RADIUS)) / DEGREE;

/** Metres on the WGS 84 ellipsoid to a degree of latitude, and to one of longitude. */
export function metresPerDegree(lat) {
  const w = 1 - ECCENTRICITY_SQUARED * Math.sin(lat * DEGREE) ** 2;
  const east = (RADIUS / Math.sqrt(w)) * DEGREE;
  return [(east * (1 - ECCENTRICITY_SQUARED)) / w, east * Math.cos(Math.min(Math.abs(lat), LAST_LATITUDE) * DEGREE)];
}

/** Ground metres to a unit of the map, eastward. */
export const groundScale = (y) => metresPerDegree(latitudeOf(y))[1] / eastingOf(1);

const GEOGRAPHIC = {
  kind: "geographic",
  axes: [0, 1],
  /** Of the copies of the world, takes the one nearest to the easting `near`, so paths cross 180° whole. */
  point([lat, lon], near) {
    const x = eastingOf(lon);
    return [near == null ? x : x + WORLD * Math.round((near - x) / WORLD), northingOf(lat)];
  },
  ellipse({ mean, cov }) {
    const ground = ellipse(cov[1][1], cov[0][1], cov[0][0]);
    const scale = groundScale(northingOf(mean[0]));
    return ground && { major: ground.major / scale, minor: ground.minor / scale, angle: ground.angle };
  },
};

const planar = (i, j) => ({
  kind: "planar",
  axes: [i, j],
  point: (mean) => [mean[i], mean[j]],
  ellipse: ({ cov }) => ellipse(cov[i][i], cov[i][j], cov[j][j]),
});

const KINEMATIC = planar(0, 1);
const SCALAR = { kind: "scalar" };

export function spaceOf({ frame, dims, states }) {
  if (frame === "wgs84") return GEOGRAPHIC;
  if (dims >= 2) return KINEMATIC;
  const [i, j] = [states.indexOf("x"), states.indexOf("y")];
  return i >= 0 && j >= 0 ? planar(i, j) : SCALAR;
}

/** How many times a path's long steps a jump is. */
const JUMP = 4;

/** The indices of the [t, x, y] points that follow a gap in which the object went who knows where. */
export function breaks(points) {
  const lengths = points.slice(1).map(([, x, y], i) => Math.hypot(x - points[i][1], y - points[i][2]));
  const [gap, jump] = [silence(points.map(([t]) => t)), JUMP * quantile(lengths, 0.9)];
  return lengths.flatMap((length, i) => (points[i + 1][0] - points[i][0] > gap && length > jump ? [i + 1] : []));
}

export class Box {
  left = Infinity;
  right = -Infinity;
  bottom = Infinity;
  top = -Infinity;

  add(x, y, margin = 0) {
    this.left = Math.min(this.left, x - margin);
    this.right = Math.max(this.right, x + margin);
    this.bottom = Math.min(this.bottom, y - margin);
    this.top = Math.max(this.top, y + margin);
  }

  get size() {
    return Math.max(this.right - this.left, this.top - this.bottom);
  }
}
