function mpc = wind_farm
% A made-up ring of four buses. Wind at buses 1 and 2 reaches a city at bus 4 over two weak lines.
mpc.version = '2';
mpc.baseMVA = 100;

%  bus type  Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
    1   1     0  0  0  0  1   1  0  230    1    1.1  0.9;
    2   1    20  0  0  0  1   1  0  230    1    1.1  0.9;
    3   3    60  0  0  0  1   1  0  230    1    1.1  0.9;
    4   1   320  0  0  0  1   1  0  230    1    1.1  0.9;
];

%  bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
    1  0  0  0    0    1  100   1      200  0;
    2  0  0  0    0    1  100   1      120  0;
    3  0  0  0    0    1  100   1      250  0;
    4  0  0  0    0    1  100   1      350  0;
];
mpc.gen_name = {'West Wind'; 'Plains Wind'; 'North Gas'; 'City Gas'};

%  from to r  x     b  rateA rateB rateC ratio angle status
mpc.branch = [
    1   2  0  0.05  0  150   0     0     0     0     1;
    1   3  0  0.10  0   90   0     0     0     0     1;
    2   4  0  0.10  0  130   0     0     0     0     1;
    3   4  0  0.05  0  250   0     0     0     0     1;
];

%  model startup shutdown n  quadratic linear constant
mpc.gencost = [
    2    0       0        3  0.002     1      0;
    2    0       0        3  0.002     2      0;
    2    0       0        3  0.03     22      0;
    2    0       0        3  0.05     30      0;
];
