"""The columns of a case's tables, with the headings that MATPOWER, PyPSA and pandapower use."""

from bilevel.files.headings import Column
from bilevel.files.timeline import LENGTHS

_LEAST = r"(?:min|minimum|lower|low)"
_MOST = r"(?:max|maximum|upper|high)"
_IN_SERVICE = Column(
    "status active br_status gen_status enabled online is_active",
    hints=r"\b(?:serv|stat|on\b|off|out|avail|enabl|disabl|activ|inactiv|connect|disconn|clos|open"
    r"|retir|mothb|includ|exclud|allow|used?\b|operat)",
    kind="flag",
)
_SOURCE_ROW = Column(kind="text")
_PER_MWH = "mwh usdmwh eurmwh permwh"

BUSES = {
    "number": Column("bus_i bus bus_id bus_number bus_no bus_num id node"),
    "name": Column("bus_name", kind="text"),
    "demand_mw": Column(
        "pd demand load p_mw p_set mw_load p_load pload",
        "mw",
        r"^(?!.*(?:\bq|var|react))(?:.*(?:demand|load|consum)|p ?[dl]?\b)",
    ),
    "shunt_mw": Column("gs mw_shunt_g", "mw", r"^(?!.*(?:\bb\b|var))(?:.*shunt|gs?\b)"),
    "is_reference": Column("slack is_slack is_ref", hints=r"\b(?:ref|slack|swing)", kind="flag"),
    "demand_mvar": Column("qd q_mvar q_set mvar_load", "mvar"),
    "shunt_mvar": Column("bs mvar_shunt_b", "mvar"),
    "base_kv": Column("v_nom vn_kv", "kv"),
    "v_min": Column("v_mag_pu_min min_vm_pu", "pu"),
    "v_max": Column("v_mag_pu_max max_vm_pu", "pu"),
    "shedding_price": Column("voll value_of_lost_load", _PER_MWH, is_extra=True),
    "longitude": Column("lon lng long x", "deg", is_extra=True),
    "latitude": Column("lat y", "deg", is_extra=True),
    "area": Column("bus_area", kind="text"),
    "in_service": _IN_SERVICE,
}

GENERATORS = {
    "bus": Column("gen_bus bus_id bus_i bus_number bus_no node"),
    "name": Column("gen_name generator_name gen_uid", kind="text"),
    "p_max_mw": Column("p_max p_nom max_p_mw capacity", "mw"),
    "p_min_mw": Column(
        "p_min min_p_mw",
        "mw",
        rf"^(?!.*(?:\bq|var|time|\bup|down|ramp|\bv|soc))(?:.*(?:\b|p|pg){_LEAST}|must ?run)",
    ),
    "cost_quadratic": Column(
        "c2 marginal_cost_quadratic cp2_eur_per_mw2 quadratic_cost",
        "mw2h",
        r"quad|^(?:cost |coef\w* )?(?:a|a2|c2|c 2|alpha|gamma)\b|cost ?2",
    ),
    "cost_linear": Column(
        "c1 marginal_cost cp1_eur_per_mw linear_cost",
        _PER_MWH,
        r"^(?!.*(?:start|shut|capital|invest|fixed|const|no ?load|quad))"
        r".*(?:linear|marginal|price|offer|bid|srmc|^b$|^mc$)",
    ),
    "cost_constant": Column(
        "c0 cp0_eur constant_cost no_load_cost", "h", r"constant|no ?load|^(?:c|a0|c 0)$|cost ?0"
    ),
    "q_min_mvar": Column("q_min min_q_mvar", "mvar"),
    "q_max_mvar": Column("q_max max_q_mvar", "mvar"),
    "ramp_up_mw": Column("ramp_up", "h mwh mwperh", is_extra=True),
    "ramp_down_mw": Column("ramp_down", "h mwh mwperh", is_extra=True),
    "p_initial_mw": Column("p_init p_initial", "mw", is_extra=True),
    "emissions": Column("", "tmwh tpermwh", is_extra=True),
    "kind": Column("genfuel carrier technology", kind="text"),
    "in_service": _IN_SERVICE,
    "source_row": _SOURCE_ROW,
}

_CIRCUIT = {
    "from_bus": Column("f_bus bus0 from hv_bus bus_from from_node"),
    "to_bus": Column("t_bus to bus1 lv_bus bus_to to_node"),
    "x": Column("br_x reactance", "pu"),
    "r": Column("br_r resistance", "pu", r"^r\b|resist|^vkr"),
    "rating_mw": Column(
        "rate_a s_nom sn_mva rating",
        "mw mva",
        r"\brat(?:e|ing)|limit|capac(?!itance)|therm|ampac|\b[fpsi] ?max|max (?:i|flow|mw|mva)\b",
    ),
    "tap": Column("ratio tap_ratio", "pu", r"^ratio\b|\btap|turns"),
    "shift_deg": Column("shift angle phase_shift shift_degree", "deg degrees", r"shift"),
    "angle_min_deg": Column(
        "angmin angle_min v_ang_min", "deg degrees", rf"ang.*{_LEAST}|{_LEAST}.*ang|ang.*lim"
    ),
    "angle_max_deg": Column(
        "angmax angle_max v_ang_max", "deg degrees", rf"ang.*{_MOST}|{_MOST}.*ang|ang.*lim"
    ),
    "in_service": _IN_SERVICE,
}

BRANCHES = _CIRCUIT | {
    "name": Column("branch_name line_name uid", kind="text"),
    "charging": Column("br_b b", "pu"),
    "source_row": _SOURCE_ROW,
}

# PyPSA's capital_cost is no alias: it is per MW, and ours is per circuit.
CANDIDATES = _CIRCUIT | {
    "cost": Column(
        "construction_cost capex investment investment_cost build_cost",
        "usd eur",
        r"cost|capex|invest|price|annuity",
    ),
    "max_circuits": Column(
        "n_max max_new max_new_circuits max_lines",
        hints=r"circuits|parallel|\bcount\b|\bn ?max|max (?:n|num|new|add|build)"
        r"|lines|quantity|qty|^n$",
    ),
}

_DEVICE = {"name": Column(kind="text"), "in_service": _IN_SERVICE, "source_row": _SOURCE_ROW}
_RUNNING_COSTS = {
    "cost_linear": Column("marginal_cost", _PER_MWH),
    "cost_quadratic": Column("marginal_cost_quadratic", "mw2h"),
}

STORAGE = {
    "bus": Column("storage_bus bus_id bus_number node"),
    "energy_mwh": Column("energy_rating e_nom max_e_mwh capacity_mwh", "mwh"),
    "discharge_mw": Column("discharge_rating", "mw"),
    "charge_mw": Column("charge_rating", "mw"),
    "discharge_efficiency": Column("efficiency_dispatch", hints=r"eff|\beta|round"),
    "charge_efficiency": Column("efficiency_store", hints=r"eff|\beta|round"),
    "standing_loss": Column(hints=r"loss|self|leak"),
    "inflow_mw": Column("inflow", "mw"),
    "initial_mwh": Column("state_of_charge_initial e_initial", "mwh", r"init|start|soc|^energy$"),
    "is_cyclic": Column("cyclic cyclic_state_of_charge e_cyclic", hints=r"cycl", kind="flag"),
    "final_mwh": Column("", "mwh", r"final|\bend|target"),
    "energy_min_mwh": Column("min_e_mwh", "mwh", _LEAST),
    **_RUNNING_COSTS,
    "charge_cost": Column("", _PER_MWH),
    "spill_cost": Column("", _PER_MWH),
    "holding_cost": Column("marginal_cost_storage"),
} | _DEVICE

DC_LINES = {
    "from_bus": _CIRCUIT["from_bus"],
    "to_bus": _CIRCUIT["to_bus"],
    "p_max_mw": Column("p_max max_p_mw capacity", "mw"),
    "p_min_mw": Column("p_min", "mw", _LEAST),
    "loss_share": Column("loss1", hints=r"loss|eff"),
    "loss_mw": Column("loss0"),
    **_RUNNING_COSTS,
    "cost_constant": Column("", "h"),
} | _DEVICE

BIDS = {
    "bus": Column("bus_id bus_number node"),
    "quantity_mw": Column("quantity", "mw"),
    "price": Column("", _PER_MWH),
    "slope": Column("", "mw2h", r"slope|elast"),
} | _DEVICE

SETTINGS = {
    "name": Column(kind="text"),
    "base_mva": Column("sn_mva s_base mva_base", "mva", r"base|mva"),
    "warning": Column(kind="text"),
    "renumbered": Column(kind="flag"),
    "emission_price": Column("co2_price", "t usdt eurt", is_extra=True),
    "emission_cap": Column("co2_cap", "t", is_extra=True),
    "left_out": Column(kind="text"),
    "first_period_only": Column(kind="flag", is_extra=True),
}

TABLES = {
    "buses": BUSES,
    "generators": GENERATORS,
    "branches": BRANCHES,
    "candidates": CANDIDATES,
    "settings": SETTINGS,
    "storage": STORAGE,
    "dc_lines": DC_LINES,
    "bids": BIDS,
    "periods": {"period": Column(kind="text")} | LENGTHS,
}
