CREATE TABLE public.alembic_version (
    version_num character varying(32) NOT NULL
);
CREATE TABLE public.decisions (
    "window" bigint NOT NULL,
    sensor text NOT NULL,
    "bit" smallint NOT NULL,
    tables text NOT NULL,
    x double precision NOT NULL,
    y double precision NOT NULL,
    model text NOT NULL,
    received bigint NOT NULL
);
CREATE TABLE public.documents (
    kind text NOT NULL,
    id text NOT NULL,
    content text NOT NULL
);
CREATE TABLE public.fleet (
    sensor text NOT NULL,
    "window" bigint NOT NULL,
    seen bigint NOT NULL,
    dropped bigint NOT NULL,
    tables text
);
INSERT INTO public.alembic_version VALUES ('1');
INSERT INTO public.decisions VALUES (0, 'a', 1, 'ac94eff3', 0.5, 0.5, 'd261ce30', 1797801730);
INSERT INTO public.decisions VALUES (0, 'b', 1, 'ac94eff3', 3.5, 0.5, 'd261ce30', 1797801730);
INSERT INTO public.decisions VALUES (0, 'c', 0, 'ac94eff3', 2, 1.5, 'd261ce30', 1797801730);
INSERT INTO public.decisions VALUES (0, 'd', 0, '59fe7c5c', 0.5, 2.5, 'd261ce30', 1797801730);
INSERT INTO public.decisions VALUES (0, 'e', 1, '59fe7c5c', 3.5, 2.5, 'd261ce30', 1797801730);
INSERT INTO public.decisions VALUES (0, 'f', 0, '59fe7c5c', 2, 1.5, 'd261ce30', 1797801730);
INSERT INTO public.decisions VALUES (1, 'a', 1, 'ac94eff3', 0.5, 0.5, 'd261ce30', 1797801730);
INSERT INTO public.decisions VALUES (1, 'c', 0, 'ac94eff3', 2, 1.5, 'd261ce30', 1797801730);
INSERT INTO public.decisions VALUES (1, 'f', 1, '59fe7c5c', 2, 1.5, 'd261ce30', 1797801730);
INSERT INTO public.decisions VALUES (2, 'a', 0, 'ac94eff3', 0.5, 0.5, 'aa41b532', 1797801735);
INSERT INTO public.decisions VALUES (2, 'b', 1, 'ac94eff3', 3, 1, 'aa41b532', 1797801735);
INSERT INTO public.decisions VALUES (2, 'c', 1, 'ac94eff3', 2, 1.5, 'aa41b532', 1797801735);
INSERT INTO public.decisions VALUES (2, 'd', 1, '59fe7c5c', 0.5, 2.5, 'aa41b532', 1797801735);
INSERT INTO public.decisions VALUES (2, 'e', 0, '59fe7c5c', 3.5, 2.5, 'aa41b532', 1797801735);
INSERT INTO public.decisions VALUES (2, 'f', 0, '59fe7c5c', 2, 1.5, 'aa41b532', 1797801735);
INSERT INTO public.decisions VALUES (3, 'b', 1, 'ac94eff3', 3, 1, 'aa41b532', 1797801735);
INSERT INTO public.decisions VALUES (3, 'd', 0, '59fe7c5c', 0.5, 2.5, 'aa41b532', 1797801735);
INSERT INTO public.decisions VALUES (3, 'f', 1, '59fe7c5c', 2, 1.5, 'aa41b532', 1797801735);
INSERT INTO public.documents VALUES ('model', 'd261ce30', '{"kernel":{"type":"matern52","length":1.5,"std":1.0},"mean":0.0,"threshold":0.0,"shared_std":0.0,"local_std":0.0,"coordinates":"planar"}');
INSERT INTO public.documents VALUES ('tables', '59fe7c5c', '{"format":1,"tables":"59fe7c5c","profile":"integral","test":"copula","p01":0.029774,"p11":0.986376,"schedule":[1767225600,3600,0,86400]}');
INSERT INTO public.documents VALUES ('tables', 'ac94eff3', '{"format":1,"tables":"ac94eff3","profile":"point","test":"copula","p01":0.012087,"p11":0.993838,"schedule":[1767225600,3600,0,86400]}');
INSERT INTO public.documents VALUES ('model', 'aa41b532', '{"kernel":{"type":"matern52","length":1.5,"std":1.0},"mean":0.0,"threshold":0.5,"shared_std":0.0,"local_std":0.0,"coordinates":"planar"}');
INSERT INTO public.fleet VALUES ('a', 2, 1797801735, 0, 'ac94eff3');
INSERT INTO public.fleet VALUES ('c', 2, 1797801735, 0, 'ac94eff3');
INSERT INTO public.fleet VALUES ('e', 2, 1797801735, 0, '59fe7c5c');
INSERT INTO public.fleet VALUES ('b', 3, 1797801735, 0, 'ac94eff3');
INSERT INTO public.fleet VALUES ('d', 3, 1797801735, 0, '59fe7c5c');
INSERT INTO public.fleet VALUES ('f', 3, 1797801735, 0, '59fe7c5c');
ALTER TABLE ONLY public.alembic_version
    ADD CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY public.decisions
    ADD CONSTRAINT decisions_pkey PRIMARY KEY ("window", sensor);
ALTER TABLE ONLY public.documents
    ADD CONSTRAINT documents_pkey PRIMARY KEY (kind, id);
ALTER TABLE ONLY public.fleet
    ADD CONSTRAINT fleet_pkey PRIMARY KEY (sensor);
