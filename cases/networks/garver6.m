function mpc = garver6
% Garver's six-bus expansion problem (1970). Bus 6 starts unconnected.
% Generation may be rescheduled up to 150, 360 and 600 MW.
% Generation costs nothing, and r is set to x/4.

mpc.version = '2';
mpc.baseMVA = 100;

%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	80	0	0	0	1	1	0	230	1	1.1	0.9;
	2	1	240	0	0	0	1	1	0	230	1	1.1	0.9;
	3	1	40	0	0	0	1	1	0	230	1	1.1	0.9;
	4	1	160	0	0	0	1	1	0	230	1	1.1	0.9;
	5	1	240	0	0	0	1	1	0	230	1	1.1	0.9;
	6	1	0	0	0	0	1	1	0	230	1	1.1	0.9;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	0	0	0	0	1	100	1	150	0;
	3	0	0	0	0	1	100	1	360	0;
	6	0	0	0	0	1	100	1	600	0;
];

%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status	angmin	angmax
mpc.branch = [
	1	2	0.1	0.4	0	100	0	0	0	0	1	-360	360;
	1	4	0.15	0.6	0	80	0	0	0	0	1	-360	360;
	1	5	0.05	0.2	0	100	0	0	0	0	1	-360	360;
	2	3	0.05	0.2	0	100	0	0	0	0	1	-360	360;
	2	4	0.1	0.4	0	100	0	0	0	0	1	-360	360;
	3	5	0.05	0.2	0	100	0	0	0	0	1	-360	360;
];

%	model	startup	shutdown	n	c(n-1)	...	c0
mpc.gencost = [
	2	0	0	2	0	0;
	2	0	0	2	0	0;
	2	0	0	2	0	0;
];
