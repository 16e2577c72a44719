"""How a track lies in memory, and the parts that a filter is assembled from.

A Gaussian is a vector: its number of diffuse columns, its mean, and its square root row by row.
A belief is a Gaussian, then figures that entries keep with it, then whatever else the filter needs.
Times are whole microseconds in entries and states, and seconds where a model sees them.
"""

from __future__ import annotations

from collections.abc import Callable

from kalmand.estimation.native import Matrix, Struct, kernel, overlay, part, reference, view

# What became of a reading. The first five are the statuses of a Result.
ACCEPTED, REORDERED, DUPLICATE, OUTLIER, REJECTED = range(5)
RESTARTED = 5
"""Accepted, by starting the track again from the latest readings."""
TOO_LATE, BEFORE_START, NUMERICAL, CROWDED, TOO_LARGE, LATITUDE, LONGITUDE, EXHAUSTED, UNPLACED = range(6, 15)
SOUND = ACCEPTED
"""What a motion returns unless it is `NUMERICAL`, or `EXHAUSTED` by the work of a long gap."""

# The flags of a reading.
OWN_R, OWN_ORIGIN, OWN_U, OWN_H, LATE, REFUSED = (1 << bit for bit in range(6))

SAVED_STATES = 6


class Program(Struct):
    """Arithmetic on states and on given numbers, as a list of instructions."""

    run: Callable[[Program, Matrix, Matrix, Matrix, Matrix, Matrix], None]
    """(program, centre, points, given, values, jacobian): evaluate at the centre plus each column of points.

    The Jacobian, unless it has no rows, is that at the first column.
    """
    code: Matrix
    plain: int
    """How many instructions the values need. The rest are for the Jacobian."""
    outputs: Matrix
    partials: Matrix
    timeless: bool


class Model(Struct):
    linearise: Callable[[Model, Matrix, Matrix, float, float, Matrix, Matrix, Matrix], int]
    """(model, x, u, t, dt, mean, F, N): where x goes in dt, the Jacobian, and the noise's triangular root.

    The three results arrive as zeros.
    """
    curved: bool
    """Whether the model is nonlinear, and so has `carry`."""
    carry: Callable[[Model, Matrix, Matrix, float, float, float], int]
    """(model, points, u, t, dt, tolerance): move each column, over one step if the model is discrete."""
    step: float
    """Seconds in a step of a discrete model, or zero."""
    dims: int
    """Spatial dimensions of a kinematic model, or zero."""
    order: int
    """How many of position, velocity and acceleration a kinematic model has."""
    q: float
    held: bool
    """Whether the noise is one draw that holds for a whole gap."""
    A: Matrix
    B: Matrix
    noise: Matrix
    q_turn: float
    program: Program
    budget: int
    """The most steps, or steps of integration, that one state may take over a gap."""


class Sensor(Struct):
    size: int
    H: Matrix
    R: Matrix
    root: Matrix
    locates: bool
    """Whether one whole reading gives the position: directly, or if curved as range and bearing."""
    curved: bool
    """Whether the sensor is nonlinear, and so has a program in place of H."""
    program: Program
    angles: Matrix
    """1 for each component that is an angle."""
    wraps: bool
    origin: Matrix
    dof: float
    """The degrees of freedom of Student-t noise, or zero."""


class Bank(Struct):
    """Where a bank that learns noise lies in a belief, and what it is for."""

    sensor: int
    axes: int
    order: int
    start: int
    size: int
    variances: int
    """Where among the figures it puts its sensor's R, or -1."""
    leads: bool
    """Whether it gives q."""
    fades: bool
    level: bool
    """Whether its first two axes are latitude and longitude."""
    implied: bool
    """Whether it reads the position that a range and a bearing imply."""


class Method(Struct):
    """A filter's own settings. Each filter reads only some."""

    iterations: int
    nominal: bool
    respawns: bool
    """Whether the last figure says that the particles or modes have been drawn from the Gaussian."""
    points: Matrix
    """Sigma points of a standard normal, as columns."""
    weights: Matrix
    """Their weights for the mean, and in a second row for the covariance."""
    gains: Matrix
    """α, β and γ, or nothing for steady-state ones."""
    particles: int
    seed: int
    bandwidth: float
    tries: int
    """Proposals a particle in the rejection update, or zero to weigh by importance."""
    modes: Spec
    shared: Matrix
    """How many leading states each pair of modes has in common."""
    largest: int
    sojourn: float
    banks: Bank
    bank_count: int
    learned: Matrix
    """For each sensor, where its learned R lies among the figures, or -1."""
    adopts: bool
    """Whether one bank sees all that the track does, so that its mixture can be the estimate."""
    patience: int
    fuse: Callable[[Spec, Matrix, Matrix, Matrix, float], int]
    """The update that learned noise is handed to."""


class Spec(Struct):
    """A config, compiled."""

    n: int
    model: Model
    sensors: Sensor
    method: Method
    geographic: bool
    lag: int
    window: int
    horizon: float
    start: float
    """The time of the prior, or NaN if it holds at the first step."""
    thresholds: Matrix
    """The gate's limit on NIS, by degrees of freedom."""
    inflation: float
    prior: Matrix

    predict: Callable[[Spec, Matrix, Matrix, float, float], int]
    """(spec, belief, u, t, dt): move the belief on."""
    update: Callable[[Spec, Matrix, Matrix, Matrix, float], int]
    """(spec, belief, entry, innovation, slack): take a reading in, if it passes `slack` times the gate."""
    transition: Callable[[Spec, Matrix, Matrix, float, float, Matrix, Matrix, Matrix], int]
    """(spec, gaussian, u, t, dt, mean, F, N): the linear motion that stands in for the model."""
    advance: Callable[[Spec, Matrix, Matrix, float, float], int]
    fuse: Callable[[Spec, Matrix, Matrix, Matrix, float], int]
    """`advance` and `fuse` are `predict` and `update` for a plain Gaussian, whatever the filter."""
    taylor_fuse: Callable[[Spec, Matrix, Matrix, Matrix, float], int]
    """The extended Kalman update, which every filter starts with while its state is diffuse."""
    challenge: Callable[[Spec, Matrix, Matrix, Matrix, int], int]
    retreat: Callable[[Spec, Matrix, Matrix, Matrix, Matrix, bool], None]
    """(spec, earlier, later, hindsight, link, known): carry hindsight back by one entry."""
    conclude: Callable[[Spec, Matrix, Matrix, Matrix], None]
    """(spec, entry, hindsight, gaussian): the smoothed estimate at an entry."""

    widest: int
    """The most components that any sensor reads."""
    origins: int
    inputs: int
    figures: int
    shown: int
    """How many of the figures are reported."""
    gaussian_size: int
    belief_size: int
    forecast_size: int
    """How much of a belief `predict` needs."""
    saved_states: int
    """`SAVED_STATES`; or 1, which spares memory by running each entry again as it leaves the window."""
    entry_size: int
    """Without the per-reading R and H, which entries make room for only once one is sent."""
    entry_states: int
    """The columns of that H. A mode of an IMM reads the entries of the whole, which may have another n."""


class Entry(Struct):
    """One reading and the estimate after it. Then come z, origin, u, the estimate, R and H."""

    t: float
    sent: float
    """The time as it was given, before a discrete model snapped it."""
    sensor: int
    flags: int
    status: int
    nis: float


class State(Struct):
    """All that the next reading depends on. Then come u, the gate's challenger, and the belief."""

    t: float
    steps: int
    read: bool
    """Whether a reading was used at this step."""
    log_likelihood: float
    suspect: int
    """The sensor whose outlier raised the challenger."""
    streak: int
    """Outliers since that sensor last passed the gate."""
    support: int
    """How many of them agree with the challenger."""


class Innovation(Struct):
    """Then come the residual and its covariance."""

    size: int
    freedom: int
    nis: float
    log_likelihood: float


class Pinner(Struct):
    """The kernels of `pins`, which only a track with a pin needs."""

    fold: Callable[[Spec, Matrix, Matrix, float], None]
    refine: Callable[[Track, Matrix, Matrix], None]


class Track(Struct):
    """The head of a track's buffer, which its matrices point into."""

    spec: Spec
    count: int
    """Entries in use. They are in time order, and within a step in order of arrival."""
    archived: int
    """Entries that have left for the history."""
    latest: int
    """The entry that was taken in last, counted with the archived ones."""
    anchor: float
    """Where a discrete model's grid starts, or NaN before the first reading."""
    counts: Matrix
    state: Matrix
    saved: Matrix
    """The state before the first entry and evenly spaced others: a late reading replays from the nearest."""
    entries: Matrix
    links: Matrix
    """The smoother's work on the last `lag` steps, each row tagged with its step's number."""
    spare: Matrix
    pins: Matrix
    pinner: Pinner


as_entry = overlay(Entry)
as_state = overlay(State)
as_innovation = overlay(Innovation)
spec_at = reference(Spec)
track_at = reference(Track)

ENTRY_HEAD, STATE_HEAD, INNOVATION_HEAD = Entry.SIZE, State.SIZE, Innovation.SIZE


@kernel
def mean_of(gaussian: Matrix, n: int) -> Matrix:
    return part(gaussian, 1, n)


@kernel
def root_of(gaussian: Matrix, n: int) -> Matrix:
    return view(gaussian, 1 + n, n, n)


@kernel
def figures_of(spec: Spec, belief: Matrix) -> Matrix:
    return part(belief, spec.gaussian_size, spec.figures)


@kernel
def z_of(spec: Spec, entry: Matrix) -> Matrix:
    return part(entry, ENTRY_HEAD, spec.widest)


@kernel
def noise_of(spec: Spec, entry: Matrix, m: int) -> Matrix:
    return view(entry, spec.entry_size, m, m)


@kernel
def own_matrix_of(spec: Spec, entry: Matrix, m: int) -> Matrix:
    return view(entry, spec.entry_size + spec.widest**2, m, spec.entry_states)


@kernel
def width_for(spec: Spec, flags: int) -> int:
    """How wide an entry must be for a reading with these flags."""
    own = spec.widest + spec.entry_states if flags & OWN_H else spec.widest if flags & OWN_R else 0
    return spec.entry_size + spec.widest * own


@kernel
def origin_of(spec: Spec, entry: Matrix) -> Matrix:
    return part(entry, ENTRY_HEAD + spec.widest, spec.origins)


@kernel
def input_of(spec: Spec, entry: Matrix) -> Matrix:
    """The control input from this entry on."""
    return part(entry, ENTRY_HEAD + spec.widest + spec.origins, spec.inputs)


@kernel
def estimate_of(spec: Spec, entry: Matrix) -> Matrix:
    """The Gaussian after this entry, and the filter's figures."""
    size = spec.gaussian_size + spec.figures
    return part(entry, spec.entry_size - size, size)


@kernel
def held_input(spec: Spec, state: Matrix) -> Matrix:
    return part(state, STATE_HEAD, spec.inputs)


@kernel
def challenger_of(spec: Spec, state: Matrix) -> Matrix:
    return part(state, STATE_HEAD + spec.inputs, spec.gaussian_size + spec.figures)


@kernel
def belief_of(spec: Spec, state: Matrix) -> Matrix:
    return part(state, state.cols - spec.belief_size, spec.belief_size)


@kernel
def residual_of(innovation: Matrix) -> Matrix:
    return part(innovation, INNOVATION_HEAD, as_innovation(innovation).size)


@kernel
def spread_of(innovation: Matrix) -> Matrix:
    m = as_innovation(innovation).size
    return view(innovation, INNOVATION_HEAD + m, m, m)


@kernel
def innovation_size(spec: Spec) -> int:
    return INNOVATION_HEAD + spec.widest * (1 + spec.widest)
