BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('1');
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
INSERT INTO "decisions" VALUES(0,'a',1,'ac94eff3',0.5,0.5,'d261ce30',1797801719);
INSERT INTO "decisions" VALUES(0,'b',1,'ac94eff3',3.5,0.5,'d261ce30',1797801719);
INSERT INTO "decisions" VALUES(0,'c',0,'ac94eff3',2.0,1.5,'d261ce30',1797801719);
INSERT INTO "decisions" VALUES(0,'d',0,'59fe7c5c',0.5,2.5,'d261ce30',1797801719);
INSERT INTO "decisions" VALUES(0,'e',1,'59fe7c5c',3.5,2.5,'d261ce30',1797801719);
INSERT INTO "decisions" VALUES(0,'f',0,'59fe7c5c',2.0,1.5,'d261ce30',1797801719);
INSERT INTO "decisions" VALUES(1,'a',1,'ac94eff3',0.5,0.5,'d261ce30',1797801719);
INSERT INTO "decisions" VALUES(1,'c',0,'ac94eff3',2.0,1.5,'d261ce30',1797801719);
INSERT INTO "decisions" VALUES(1,'f',1,'59fe7c5c',2.0,1.5,'d261ce30',1797801719);
INSERT INTO "decisions" VALUES(2,'a',0,'ac94eff3',0.5,0.5,'aa41b532',1797801723);
INSERT INTO "decisions" VALUES(2,'b',1,'ac94eff3',3.0,1.0,'aa41b532',1797801723);
INSERT INTO "decisions" VALUES(2,'c',1,'ac94eff3',2.0,1.5,'aa41b532',1797801723);
INSERT INTO "decisions" VALUES(2,'d',1,'59fe7c5c',0.5,2.5,'aa41b532',1797801723);
INSERT INTO "decisions" VALUES(2,'e',0,'59fe7c5c',3.5,2.5,'aa41b532',1797801723);
INSERT INTO "decisions" VALUES(2,'f',0,'59fe7c5c',2.0,1.5,'aa41b532',1797801723);
INSERT INTO "decisions" VALUES(3,'b',1,'ac94eff3',3.0,1.0,'aa41b532',1797801723);
INSERT INTO "decisions" VALUES(3,'d',0,'59fe7c5c',0.5,2.5,'aa41b532',1797801723);
INSERT INTO "decisions" VALUES(3,'f',1,'59fe7c5c',2.0,1.5,'aa41b532',1797801723);
CREATE TABLE documents (
	kind TEXT NOT NULL, 
	id TEXT NOT NULL, 
	content TEXT NOT NULL, 
	PRIMARY KEY (kind, id)
);
INSERT INTO "documents" VALUES('model','d261ce30','{"kernel":{"type":"matern52","length":1.5,"std":1.0},"mean":0.0,"threshold":0.0,"shared_std":0.0,"local_std":0.0,"coordinates":"planar"}');
INSERT INTO "documents" VALUES('tables','59fe7c5c','{"format":1,"tables":"59fe7c5c","profile":"integral","test":"copula","p01":0.029774,"p11":0.986376,"schedule":[1767225600,3600,0,86400]}');
INSERT INTO "documents" VALUES('tables','ac94eff3','{"format":1,"tables":"ac94eff3","profile":"point","test":"copula","p01":0.012087,"p11":0.993838,"schedule":[1767225600,3600,0,86400]}');
INSERT INTO "documents" VALUES('model','aa41b532','{"kernel":{"type":"matern52","length":1.5,"std":1.0},"mean":0.0,"threshold":0.5,"shared_std":0.0,"local_std":0.0,"coordinates":"planar"}');
CREATE TABLE fleet (
	sensor TEXT NOT NULL, 
	window BIGINT NOT NULL, 
	seen BIGINT NOT NULL, 
	dropped BIGINT NOT NULL, 
	tables TEXT, 
	PRIMARY KEY (sensor)
)
 WITHOUT ROWID

;
INSERT INTO "fleet" VALUES('a',2,1797801723,0,'ac94eff3');
INSERT INTO "fleet" VALUES('b',3,1797801723,0,'ac94eff3');
INSERT INTO "fleet" VALUES('c',2,1797801723,0,'ac94eff3');
INSERT INTO "fleet" VALUES('d',3,1797801723,0,'59fe7c5c');
INSERT INTO "fleet" VALUES('e',2,1797801723,0,'59fe7c5c');
INSERT INTO "fleet" VALUES('f',3,1797801723,0,'59fe7c5c');
COMMIT;
