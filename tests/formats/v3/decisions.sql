BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('3');
CREATE TABLE decisions (
	window BIGINT NOT NULL, 
	sensor TEXT NOT NULL, 
	bit SMALLINT NOT NULL, 
	tables TEXT NOT NULL, 
	x DOUBLE NOT NULL, 
	y DOUBLE NOT NULL, 
	model TEXT NOT NULL, 
	received BIGINT NOT NULL, 
	PRIMARY KEY (window, sensor)
)
 WITHOUT ROWID

;
INSERT INTO "decisions" VALUES(0,'a',1,'7bb43465',0.5,0.5,'d261ce30',1797800728);
INSERT INTO "decisions" VALUES(1,'a',1,'7bb43465',0.5,0.5,'d261ce30',1797800728);
INSERT INTO "decisions" VALUES(2,'a',0,'7bb43465',0.5,0.5,'d261ce30',1797800728);
CREATE TABLE documents (
	kind TEXT NOT NULL, 
	id TEXT NOT NULL, 
	content TEXT NOT NULL, 
	PRIMARY KEY (kind, id)
);
INSERT INTO "documents" VALUES('model','d261ce30','{"kernel":{"type":"matern52","length":1.5,"std":1.0},"mean":0.0,"threshold":0.0,"shared_std":0.0,"local_std":0.0,"coordinates":"planar"}');
INSERT INTO "documents" VALUES('tables','59fe7c5c','{"format":1,"tables":"59fe7c5c","profile":"integral","test":"copula","p01":0.029774,"p11":0.986376,"schedule":[1767225600,3600,0,86400]}');
INSERT INTO "documents" VALUES('tables','ac94eff3','{"format":1,"tables":"ac94eff3","profile":"point","test":"copula","p01":0.012087,"p11":0.993838,"schedule":[1767225600,3600,0,86400]}');
INSERT INTO "documents" VALUES('tables','7bb43465','{"format":1,"tables":"7bb43465","profile":"point","test":"wgplrt","p01":0.396178,"p11":0.979338,"schedule":[1767225600,3600,0,86400]}');
CREATE TABLE fleet (
	sensor TEXT NOT NULL, 
	window BIGINT NOT NULL, 
	seen BIGINT NOT NULL, 
	dropped BIGINT NOT NULL, 
	tables TEXT, health TEXT, 
	PRIMARY KEY (sensor)
)
 WITHOUT ROWID

;
INSERT INTO "fleet" VALUES('a',2,1797800728,0,'7bb43465','{"firmware":"0.1.0+a1c435","tables":"7bb43465","resets":1,"resets_today":1,"reset_cause":"power","rssi":-67,"serial":1797800728}');
CREATE TABLE reference_values (
	window BIGINT NOT NULL, 
	name TEXT NOT NULL, 
	at_sensor BOOLEAN NOT NULL, 
	x DOUBLE NOT NULL, 
	y DOUBLE NOT NULL, 
	value DOUBLE NOT NULL, 
	model TEXT NOT NULL, 
	schedule TEXT NOT NULL, 
	received BIGINT NOT NULL, 
	PRIMARY KEY (window, name)
)
 WITHOUT ROWID

;
COMMIT;
