function mpc = hamlet
% A feeder of our own, in kW and ohms, with each kind of statement that the reader follows.
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
    1 3   0   0 0 0   1 1.02  0   11 1 1.02 1.02;
    2 1 400 120 0 0.1 1 1.01 -0.2 11 1 1.1  0.9;
    7 2 2*150 sqrt(8100) 0 0 1 1 -0.3 11 1 1.1 0.9;  % the mill
];
mpc.gen = [
    1 0   0 Inf -Inf 1.02 10 1 10 0;
    7 0.2 0 0.3 -0.3 1.01 10 1 0.5 0;
];
mpc.branch = [
    1 2 0.9 0.7 0 4 5 0 0    0 1 -360 360;
    2 7 1.4 1.1 0 2 0 0 0.99 0 1 ...
        -360 360;
];
mpc.gencost = [2 0 0 3 0.1 20 0 0; 1 0 0 2 0 0 1 30];
mpc.dcline = [1 7 1 0.1 0.09 0 0];
mpc.bus_name = {'Source'; 'Green'; 'Miller''s'};
mpc.genfuel = {'coal'; 'solar'};
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
ohms = mpc.bus(1, BASE_KV)^2 / mpc.baseMVA;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohms;
in_kw = 1;
if in_kw
    mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
end
