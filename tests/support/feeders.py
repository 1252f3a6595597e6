"""Variations on the example feeder: for each, further commands, and a pattern for the lines to leave out."""

CURVE = "New XYCurve.vv npts=6 xarray=[0.5 0.98 1.0 1.01 1.03 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]\n"
INVERTERS = (
    "New InvControl.all mode=voltvar vvc_curve1=vv derlist=[pvsystem.dairy pvsystem.orchard_east]\n"
    "~ voltagechangetolerance=1e-8 varchangetolerance=1e-8 deltaq_factor=0.4"
)
LOAD_MODELS = "\n".join(
    f"New Load.m{model} bus1=ford.{model % 3 + 1} phases=1 kv=7.2 kw=30 kvar=12 model={model} "
    "cvrwatts=0.7 cvrvars=2.5 zipv=[0.2 0.3 0.5 0.1 0.2 0.7 0.3] vmaxpu=1.1"
    for model in range(1, 9)
)
GANGED = (
    "New Transformer.ltc phases=3 buses=[station head] kvs=[12.47 12.47] kvas=[4000 4000] xhl=1.5 {}\n"
    "New RegControl.ltc transformer=ltc winding=2 vreg=121 band=2 ptratio=60 {}"
)
_REGULATORS = r"\.reg_[abc] "

EQUIPMENT = {
    "as it is": ("", None),
    "every load model": (LOAD_MODELS, None),
    "laws that change within the set": (
        f"{LOAD_MODELS}\nBatchEdit Load..* vminpu=0.995 vmaxpu=1.01\n"
        "BatchEdit PVSystem..* vminpu=0.995 vmaxpu=1.01 irradiance=0.8\n"
        "New Generator.g bus1=ford kv=12.47 kw=150 pf=0.9 vminpu=0.995 vmaxpu=1.01",
        None,
    ),
    "a load multiplier": (f"{LOAD_MODELS}\nEdit Load.mill status=fixed\nSet loadmult=0.6", None),
    "a centre-tapped transformer": (
        "New Transformer.pole phases=1 windings=3 buses=[meadow.2 house.1.0 house.0.2] kvs=[7.2 0.12 0.12] "
        "kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4\n"
        "New Load.leg bus1=house.1 phases=1 kv=0.12 kw=6\n"
        "New Load.oven bus1=house.1.2 phases=1 kv=0.24 kw=9\n"
        "Set VoltageBases=[12.47 0.48 0.208]",
        None,
    ),
    "a delta winding with no ground": (
        "Edit Transformer.dairy conns=[wye delta]\n"
        "Edit Load.dairy conn=delta\nEdit PVSystem.dairy conn=delta",
        None,
    ),
    "an open-wye open-delta bank": (
        "New Transformer.lead phases=1 buses=[ford.1 pump.1.2] kvs=[7.2 0.48] kvas=[75 75] xhl=2\n"
        "New Transformer.lag phases=1 buses=[ford.2 pump.2.3] kvs=[7.2 0.48] kvas=[75 75] xhl=2\n"
        "New Load.pump bus1=pump conn=delta kv=0.48 kw=60",
        None,
    ),
    "a neutral conductor": (
        "New WireData.al rac=0.3 runits=km gmrac=0.6 radius=0.8 gmrunits=cm radunits=cm normamps=300\n"
        "New LineGeometry.pole nconds=4 nphases=4 reduce=no\n"
        + "".join(f"~ cond={n} wire=al x={0.3 * n} h=8 units=m\n" for n in (1, 2, 3, 4))
        + "New Line.yard bus1=dairy.1.2.3.0 bus2=yard.1.2.3.4 geometry=pole length=0.08 units=km\n"
        "New Reactor.rod bus1=yard.4 bus2=yard.0 phases=1 r=10 x=0\n"
        "New Load.barn bus1=yard.1.4 phases=1 kv=0.277 kw=20",
        None,
    ),
    "a loop and a series reactor": (
        "New Reactor.tie bus1=head bus2=ford phases=3 r=2 x=5 normamps=100",
        None,
    ),
    "a second source": ("New Vsource.far bus1=ford basekv=12.47 pu=1.01 mvasc3=8 mvasc1=8", None),
    "an open tie and a disabled line": (
        "New Line.tie bus1=ridge.3 bus2=ford.3 phases=1 switch=yes\nOpen Line.tie 2\n"
        "New Line.old bus1=head bus2=ford linecode=trunk length=5 enabled=no",
        None,
    ),
    "a switch with a control": (
        "New Line.tie bus1=head bus2=ford switch=yes\nNew SwtControl.tie switchedobj=line.tie state=open",
        None,
    ),
    "generators and storage": (
        "New Generator.chp bus1=mill kv=12.47 kw=200 pf=0.95\n"
        "New Generator.hydro bus1=ford.2.3 phases=1 conn=delta kv=12.47 kw=50 kvar=-10 model=7\n"
        "New Storage.bank bus1=orchard.1 phases=1 kv=7.2 kwrated=80 kwhrated=200 %stored=50 state=charging\n"
        "New Storage.idle bus1=church kv=12.47 kwrated=80 kwhrated=200",
        None,
    ),
    "a shunt reactor and a delta capacitor": (
        "New Reactor.coil bus1=mill kv=12.47 kvar=90\nNew Capacitor.d bus1=ford kv=12.47 kvar=120 conn=delta",
        None,
    ),
}
CONTROLS = {
    "one tap for three phases": (GANGED.format("", "ptphase=2 ctprim=200 r=3 x=4"), _REGULATORS),
    "taps on the primary": (GANGED.format("conns=[delta wye]", "tapwinding=1"), _REGULATORS),
    "a remote bus": ("Edit RegControl.reg_a bus=orchard.1 remoteptratio=60", None),
    "taps at their ends": ("BatchEdit Transformer.reg.* wdg=2 maxtap=1.0125 mintap=0.9875 numtaps=4\n"
                           "Edit RegControl.reg_a vreg=123.5\nEdit RegControl.reg_b vreg=119.5", None),
    "a remote bus beyond the first winding": (
        "Edit Transformer.reg_a buses=[head.1 station.1]\n"
        "Edit RegControl.reg_a winding=1 bus=orchard.1 remoteptratio=60",
        None,
    ),
    "a capacitor that the script opens": (
        "Edit Capacitor.church kvar=450\nEdit CapControl.church onsetting=119.6 offsetting=126\n"
        "Open Capacitor.church",
        None,
    ),
    "a delta capacitor that senses a winding": (
        "New Capacitor.d bus1=dairy kv=0.48 kvar=60 conn=delta\nNew CapControl.d capacitor=d type=voltage "
        "element=transformer.dairy terminal=2 ptphase=3 ptratio=4 onsetting=119 offsetting=122",
        None,
    ),
    "regulators in a row": (
        "Edit Line.orchard bus1=boost.1\n"
        "New Transformer.boost phases=1 buses=[ford.1 boost.1] kvs=[7.2 7.2] kvas=[900 900] xhl=0.1\n"
        "New RegControl.boost transformer=boost winding=2 vreg=122 band=2 ptratio=60 ctprim=100 r=2 x=1",
        None,
    ),
    "a capacitor that switches": ("Edit CapControl.church onsetting=120 offsetting=122", None),
    "a capacitor in steps": (
        "Edit Capacitor.church numsteps=3 kvar=[150 150 150]\n"
        "Edit CapControl.church onsetting=120.5 offsetting=122",
        None,
    ),
    "a capacitor by reactive power": (
        "Edit CapControl.church type=kvar element=line.head_mill terminal=1 onsetting=330 offsetting=120",
        None,
    ),
    "a capacitor by current": (
        "Edit CapControl.church type=current terminal=1 ctratio=1 onsetting=30 offsetting=12", None,
    ),
    "Q(U) of the rating": (f"{CURVE}{INVERTERS} refreactivepower=varmax", None),
    "Q(U) of what is left": (f"{CURVE}{INVERTERS}", None),
}  # fmt: skip

PLANTS = [
    ("orchard.1", 0.2, 0, 0.45), ("meadow.2", 0.05, 0, 0.15, -0.2), ("ford.2.3", -0.05, -0.2, 0.1, 0.3),
    ("mill", 0.1, -0.2, 0.4),
]  # fmt: skip
