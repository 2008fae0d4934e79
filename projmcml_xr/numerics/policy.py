"""Every threshold by which a fit chooses how to hold its fields, and what covariance to give them."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Policy:
    """Those of size only choose between routes that agree, so a test may make them small."""

    # What the data sees. A component's signal-to-noise ratio is its prior variance times the data's
    # information on it. The data determines 29% of the variance of a component at this ratio, so it is
    # needed.
    needed_ratio: float = 0.4
    # It determines 9% at this one, so such components are kept while they cost little.
    welcome_ratio: float = 0.1
    # Each component moves the log-likelihood by about its ratio. Among few sites they are kept down to this
    # one, so that fits with different ranks can be compared.
    faint_ratio: float = 0.025
    # A projection that omits more than this share of a field's variance misleads the search for its range.
    omitted_share: float = 0.05
    # Scales that the data cannot see still blur the rows' law, so a grid omits at most this variance.
    omitted_variance: float = 0.03

    # What counts as a gain in log-likelihood. Less than this changes no inference.
    visible_gain: float = 1.0
    # A loss of this much, or a gain beyond one for each parameter, is an AIC of 4: clear, if not decisive.
    clear_gain: float = 2.0
    # A score test that promises this much is significant at about 1%.
    significant_gain: float = 3.0

    # The loop. A basis is enough if the data wants no more than this many times its size.
    enough: float = 1.25
    # An estimate from a coarse grid is biased, so the next has at most this many times its nodes.
    most_growth: float = 8.0
    # The loop ends after so many rungs that were no larger than an earlier one.
    most_rungs: int = 8
    # A subspace, or a choice of neighbours, suits ranges and shapes within this factor of its own.
    suited_factor: float = 1.6
    # A truncated subspace must hold the leading eigenvectors themselves.
    truncated_factor: float = 1.3

    # The pilot is this many sites, half in patches and half scattered. It takes a second or two.
    pilot_sites: int = 3000
    # A patch has about this many sites, so that most of them have neighbours on every side.
    patch_sites: int = 100
    # Up to this many coefficients the sparse solver is quick enough to scan a range, and no pilot is needed.
    scanned_nodes: int = 6000
    # Finer structure is sought in at most this many rows, which takes a tenth of a second.
    tested_rows: int = 32_768
    # Up to this many distinct sites are listed in memory. More may be worth a grid.
    listed_sites: int = 25_000

    # Projections. Fewer components than this save no time.
    first_rank: int = 100
    # Up to this rank components cost little.
    cheap_rank: int = 450
    # Beyond this rank a projection costs more than the full resolution does.
    costly_rank: int = 700
    # Where nothing can take over from a projection, its dense solver may take about a second a step...
    most_rank: int = 1600
    # ...and a pass over its dense design this many multiplications, a few seconds.
    pass_cost: float = 6e10
    # A dense design of this many entries is quick to sum, and a Moran basis of as many to find.
    dense_entries: float = 4e6
    # The exact projection costs the square of the sites at each range. Beyond this many, splines or
    # landmarks serve where any good span will do...
    exact_span_sites: int = 1200
    # ...and beyond this many, where the eigenvectors themselves matter too.
    exact_projection_sites: int = 5000
    # A grid over clustered sites wastes its nodes, but landmarks cost rows times nodes on every pass. So the
    # share of their rectangle that rows must fill for splines falls between these as the rows grow.
    least_evenness: tuple[float, float] = (0.05, 0.45)

    # Exact fields. Up to this many sites they cost no more than a projection.
    few_sites: int = 200
    # Up to this many they cost seconds. A field that has a copy at each time may have half as many.
    exact_sites: int = 800
    # Neighbours screen poorly in space and time, and their factor is nearly dense, so more visits are exact.
    exact_visits: int = 1200
    # With rank="full" a changing field is exact up to this many nodes.
    full_nodes: int = 3000

    # Nodes. The data's own sites are preferred until they are this many times a projection's nodes, or
    # times the nodes of a changing field's grid. A grid for one time is so cheap that it waits for the
    # square.
    sites_to_a_node: float = 2.0
    # Two nodes each way across an area hold all of the field that its total can show.
    nodes_to_an_area: float = 4.0
    # Sites count as revisited, or as having several rows, if that makes this many to each.
    repeats: float = 1.5
    # Neighbours by the smoothness, up to each of these, that keep the bias in log φ near 0.01.
    neighbours: tuple[tuple[float, int], ...] = ((0.75, 15), (2.0, 20), (float("inf"), 30))
    # In a changing field the fewest leave a bias of half a standard error at this many rows. It falls by a
    # factor of e with every six neighbours, so each factor of e in the rows takes this many more.
    unbiased_rows: float = 24_000
    further_neighbours: float = 3.0
    # Beside a persistent field, independent times drop neighbours for as long as that loses less
    # log-likelihood than this, which is about the Monte Carlo error of such a fit's.
    thinning_loss: float = 0.25
    # Visits have so many while they are few enough to scan.
    neighbours_in_time: int = 50
    # A field of up to this many nodes costs little, and takes a complete factor and the most neighbours.
    # Those reach across any gap. A grid for one time has at least half as many.
    few_nodes: int = 2000
    # Gaps get nodes at spacings of up to this many ranges, beyond which the sites say little.
    gap_reach: float = 2.0
    # Where many rows fill this share of a grid, its few empty cells cost less than a pass to find them.
    filled_share: float = 0.8

    # Cubes. The sparse solver gives each of some tied times a dense block of its factor. Beyond this order
    # one takes over a few tenths of a second, and the iterative solver takes over...
    tied_nodes: int = 1200
    # ...as it does beyond this many entries in all, which take about 1 GB with what goes with them.
    tied_entries: float = 1.6e7
    # But holding a row and sweeping it costs as much as this does in the cubes of those orders.
    tied_work_to_a_row: float = 5000.0
    # A task on this many nodes takes several times as long as it takes to schedule.
    slab_nodes: int = 2**18
    # So many times show how a field changes. A slab of fewer would also slow the iterative solver.
    few_times: int = 16
