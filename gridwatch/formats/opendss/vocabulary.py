"""What may be said to the OpenDSS engine. Whatever is not listed here never reaches it.

Each list is in the engine's own order, which decides what a shortened name or a value without a name means.
A mark before a word says what becomes of it:

    (none)  it is passed on        -  it is skipped, having no bearing on one power flow
    <       it names a data file   !  it is refused
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

_RATED = "normamps emergamps faultrate pctperm repair basefreq enabled like"
_WIRE = "rdc rac runits gmrac gmrunits radius radunits normamps emergamps diam seasons ratings capradius like"
_INSULATED = f"epsr inslayer diains diacable {_WIRE}"
_THERMAL = "xscarray thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva"
_LAST = "-spectrum basefreq enabled like"
_INVERTER = (
    f"kvdc kp pitol safevoltage -safemode -dynamiceq -dynout controlmode amplimit amplimitgain {_LAST}"
)
_FILES = "<csvfile <sngfile <dblfile"

PROPERTIES: Mapping[str, str] = {
    "vsource": "bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 scantype "
    f"sequence bus2 z1 z0 z2 puz1 puz0 puz2 basemva yearly daily duty model puzideal {_LAST}",
    "line": "bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg xg rho "
    f"geometry units spacing wires earthmodel cncables tscables b1 b0 seasons ratings linetype {_RATED}",
    "linecode": "nphases r1 x1 r0 x0 c1 c0 units rmatrix xmatrix cmatrix basefreq normamps emergamps "
    "faultrate pctperm repair kron rg xg rho neutral b1 b0 seasons ratings linetype like",
    "linegeometry": "nconds nphases cond wire x h units normamps emergamps reduce spacing wires cncable "
    "tscable cncables tscables seasons ratings linetype like",
    "linespacing": "nconds nphases x h units like",
    "wiredata": _WIRE,
    "cndata": f"k diastrand gmrstrand rstrand {_INSULATED}",
    "tsdata": f"diashield tapelayer tapelap {_INSULATED}",
    "transformer": "phases windings wdg bus conn kv kva tap %r rneut xneut buses conns kvs kvas taps xhl xht "
    f"xlt {_THERMAL} sub maxtap mintap numtaps subname %imag ppm_antifloat %rs bank xfmrcode xrconst x12 x13 "
    f"x23 leadlag -wdgcurrents core rdcohms seasons ratings {_RATED}",
    "xfmrcode": f"phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps xhl xht xlt "
    f"{_THERMAL} maxtap mintap numtaps %imag ppm_antifloat %rs x12 x13 x23 rdcohms seasons ratings like",
    "capacitor": f"bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states {_RATED}",
    "reactor": "bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve lmh "
    + _RATED,
    "load": "phases bus1 kv kw pf model yearly daily duty -growth conn kvar rneut xneut status class vminpu "
    "vmaxpu vminnorm vminemerg xfkva allocationfactor kva %mean %stddev cvrwatts cvrvars kwh kwhdays cfactor "
    f"cvrcurve numcust zipv %seriesrl relweight vlowpu puxharm xrharm {_LAST}",
    "generator": "phases bus1 kv kw pf kvar model vminpu vmaxpu yearly daily duty dispmode dispvalue conn "
    "status class vpu maxkvar minkvar pvfactor forceon kva mva xd xdp xdpp h d !usermodel -userdata "
    "!shaftmodel -shaftdata dutystart -debugtrace balanced xrdp usefuel fuelkwh %fuel %reserve refuel "
    f"-dynamiceq -dynout {_LAST}",
    "pvsystem": "phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout effcurve "
    "p-tcurve %r %x model vminpu vmaxpu balanced limitcurrent yearly daily duty -tyearly -tdaily -tduty "
    "class !usermodel -userdata -debugtrace varfollowinverter dutystart wattpriority pfpriority %pminnovars "
    f"%pminkvarmax kvarmax kvarmaxabs {_INVERTER}",
    "storage": "phases bus1 kv conn kw kvar pf kva %cutin %cutout effcurve varfollowinverter kvarmax "
    "kvarmaxabs wattpriority pfpriority %pminnovars %pminkvarmax kwrated %kwrated kwhrated kwhstored %stored "
    "%reserve state %discharge %charge %effcharge %effdischarge %idlingkw %idlingkvar %r %x model vminpu "
    "vmaxpu balanced limitcurrent yearly daily duty dispmode dischargetrigger chargetrigger timechargetrig "
    f"class !dynadll -dynadata !usermodel -userdata -debugtrace {_INVERTER}",
    "regcontrol": "transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg revband "
    "revr revx tapdelay -debugtrace maxtapchange inversetime tapwinding vlimit ptphase revthreshold revdelay "
    "revneutral -eventlog remoteptratio tapnum reset ldc_z rev_z cogen basefreq enabled like",
    "capcontrol": "element terminal capacitor type ptratio ctratio onsetting offsetting delay voltoverride "
    "vmax vmin delayoff deadtime ctphase ptphase vbus -eventlog !usermodel -userdata pctminkvar reset "
    "controlsignal basefreq enabled like",
    "invcontrol": "derlist mode combimode vvc_curve1 hysteresis_offset voltage_curvex_ref avgwindowlen "
    "voltwatt_curve dbvmin dbvmax argralowv argrahiv dynreacavgwindowlen deltaq_factor "
    "voltagechangetolerance varchangetolerance voltwattyaxis rateofchangemode lpftau risefalllimit "
    "deltap_factor -eventlog refreactivepower activepchangetolerance monvoltagecalc monbus monbusesvbase "
    "voltwattch_curve wattpf_curve wattvar_curve vv_refreactivepower pvsystemlist vsetpoint controlmodel "
    "basefreq enabled like",
    "swtcontrol": "switchedobj switchedterm action lock delay normal state reset basefreq enabled like",
    "xycurve": f"npts points yarray xarray {_FILES} x y xshift yshift xscale yscale like",
    # A shape of actual values sets the power of the loads that follow it, so shapes cannot be skipped.
    "loadshape": f"npts interval mult hour mean stddev {_FILES} action qmult useactual pmax qmax sinterval "
    "minterval pbase qbase pmult <pqcsvfile -memorymapping interpolation like",
}
PROTECTION = frozenset({"fuse", "recloser", "relay"})
SKIPPED_CLASSES = PROTECTION | {
    "monitor", "energymeter", "sensor", "spectrum", "tcc_curve", "tshape", "priceshape", "growthshape",
    "dynamicexp",
}  # fmt: skip

COMMANDS = (
    "new edit more m ~ select -save -show solve enable disable -plot -reset compile set -dump open close "
    "redirect -help -quit -? !next -panel -sample clear -about calcvoltagebases setkvbase -buildy -get -init "
    "-export -fileedit -voltages -currents -powers -seqvoltages -seqcurrents -seqpowers -losses -phaselosses "
    "-cktlosses !allocateloads -formedit -totals !capacity -classes -userclasses -zsc -zsc10 -zscrefresh "
    "-ysc -puvoltages -varvalues -varnames buscoords makebuslist !makeposseq !reduce -interpolate "
    "-alignfile -top -rotate -vdiff -summary !distribute -di_plot -comparecases -yearlycurves cd -visualize "
    "-closedi !doscmd !estimate !reconductor -addbusmarker -uuids setloadandgenkv -cvrtloadshapes -nodediff "
    "!rephase setbusxy !updatestorage !obfuscate latlongcoords batchedit -pstcalc -variable reprocessbuses "
    "-clearbusmarkers -relcalc var -cleanup -nodelist !remove -calcincmatrix -calcincmatrix_o "
    "-calclaplacian -exportoverloads -exportvviolations -zsc012 -allpceatbus -allpdeatbus -totalpowers "
    "-giscoords clearall -comhelp -guids"
)
OPTIONS = (
    "!type !element -hour -sec year frequency -stepsize mode -random -number -time !class !object !circuit "
    "-editor tolerance maxiterations -h loadmodel loadmult normvminpu normvmaxpu emergvminpu emergvmaxpu "
    "-%mean -%stddev -ldcurve -%growth -genkw -genpf -capkvar -addtype !allowduplicates -zonelock -ueweight "
    "-lossweight -ueregs -lossregs voltagebases algorithm -trapezoidal -autobuslist controlmode "
    "-tracecontrol genmult -defaultdaily -defaultyearly allocationfactors cktmodel pricesignal -pricecurve "
    "-terminal basefrequency -harmonics maxcontroliter -bus datapath -keeplist -reduceoption -demandinterval "
    "%normal -diverbose -casename -markercode -nodewidth -log -recorder -overloadreport -voltexceptionreport "
    "cfactors -showexport -numallociterations defaultbasefrequency -markswitches -switchmarkercode "
    "-daisysize -marktransformers -transmarkercode -transmarkersize -loadshapeclass earthmodel -querylog "
    "-markcapacitors -markregulators -markpvsystems -markstorage -capmarkercode -regmarkercode -pvmarkercode "
    "-storemarkercode -capmarkersize -regmarkersize -pvmarkersize -storemarkersize -neglectloady -markfuses "
    "-fusemarkercode -fusemarkersize -markreclosers -reclosermarkercode -reclosermarkersize -registryupdate "
    "-markrelays -relaymarkercode -relaymarkersize -processtime -totaltime -steptime -sampleenergymeters "
    "miniterations -dssvisualizationtool -keepload -zmag -seasonrating -seasonsignal -linetypes "
    "-eventlogdefault longlinecorrection -showreports"
)


class Word(NamedTuple):
    name: str
    mark: str
    place: int


@cache
def words_of(listing: str) -> tuple[Word, ...]:
    marked = ((word[0] * (word[0] in "-<!"), word) for word in listing.split())
    return tuple(Word(word[len(mark) :], mark, place) for place, (mark, word) in enumerate(marked))


@cache
def look_up(listing: str, text: str) -> Word | None:
    """The word itself, or else the first that begins so."""
    words, text = words_of(listing), text.lower()
    exact = [word for word in words if word.name == text]
    return next(iter(exact or (word for word in words if text and word.name.startswith(text))), None)
