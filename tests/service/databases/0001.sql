BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('0001');
CREATE TABLE batches (
	id TEXT NOT NULL, 
	job_id TEXT NOT NULL, 
	first_unit INTEGER NOT NULL, 
	units INTEGER NOT NULL, 
	state TEXT NOT NULL, 
	attempts INTEGER NOT NULL, 
	token TEXT, 
	overrun TEXT, 
	expires_at DOUBLE, 
	CONSTRAINT pk_batches PRIMARY KEY (id), 
	CONSTRAINT fk_batches_job_id FOREIGN KEY(job_id) REFERENCES jobs (id) ON DELETE CASCADE
);
CREATE TABLE datasets (
	id TEXT NOT NULL, 
	user_id INTEGER NOT NULL, 
	name TEXT NOT NULL, 
	size BIGINT NOT NULL, 
	sha256 TEXT NOT NULL, 
	deleted BOOLEAN NOT NULL, 
	created_at DOUBLE NOT NULL, 
	content BLOB NOT NULL, 
	CONSTRAINT pk_datasets PRIMARY KEY (id), 
	CONSTRAINT fk_datasets_user_id FOREIGN KEY(user_id) REFERENCES users (id)
);
INSERT INTO "datasets" VALUES('5d0ec542597a6824',1,'ou.csv',86,'e95d3c9277b306325028365478b0c242f1551b60704bdc2699479644abe8ac33',0,1.79757153236149573322e+09,X'742C580A302C310A312C302E37320A322C302E36310A332C302E33330A342C302E34310A352C302E31320A362C302E32370A372C302E320A382C302E30350A392C302E31380A31302C302E33310A31312C302E31310A');
CREATE TABLE documents (
	job_id TEXT NOT NULL, 
	role TEXT NOT NULL, 
	content TEXT NOT NULL, 
	CONSTRAINT pk_documents PRIMARY KEY (job_id, role), 
	CONSTRAINT fk_documents_job_id FOREIGN KEY(job_id) REFERENCES jobs (id) ON DELETE CASCADE
);
INSERT INTO "documents" VALUES('1642d07701dc284c','job','{"kind":"bootstrap","name":"finished","model":"ou","data":{"csv":"t,X\n0,1\n1,0.72\n2,0.61\n3,0.33\n4,0.41\n5,0.12\n6,0.27\n7,0.2\n8,0.05\n9,0.18\n10,0.31\n11,0.11\n","time":"t"},"method":{"name":"mbb","paths":8,"substeps":4},"bootstrap":{"replicates":5},"seed":7}');
INSERT INTO "documents" VALUES('1642d07701dc284c','result','{"kind":"bootstrap","estimates":{"theta1":0.10023495093050716,"theta2":0.5204473325853983,"theta3":0.14712035743284718},"fixed":[],"standard_errors":{"theta1":0.07725838603522055,"theta2":0.08845440068604617,"theta3":0.036148181927562154},"intervals":{"theta1":[0.0035649588792627343,0.19513340889013042],"theta2":[0.41375376257365803,0.6454671353306618],"theta3":[0.05220103811047338,0.14836316239056854]},"level":0.95,"loglik":7.415348624367747,"loglik_se":0.053875588493244114,"logliks":null,"rho":null,"lambda":null,"prediction_error":null,"lambda_path":null,"method":{"name":"mbb","paths":8,"substeps":4,"max_step":null,"resampled":false,"monte_carlo_error":0.117945269603509,"euler_bias":0.37714089556402963},"converged":true,"warnings":[{"code":"euler_bias","message":"The length of the Euler steps moves the estimates by about 0.38 standard errors. Use more substeps, or the method \"auto\"."},{"code":"few_replicates","message":"5 replicates are too few to place the ends of a 95% interval. Use 1000 or more for publication."}],"diagnostics":{"effective_sample_size":7.6837329998471535,"smallest_effective_sample_size":7.024784206813946,"boundary_fraction":0.0,"lost_fraction":0.0},"replicates":{"requested":5,"succeeded":5,"failed":0,"failures":{}},"simulations":null,"evaluations":559,"timing":{"compile_s":0.0,"compute_s":0.2644888840022759},"seed":7,"version":"0.1.0"}');
INSERT INTO "documents" VALUES('fed647626f48f6d1','job','{"name":"waiting","model":"ou","data":{"dataset":"5d0ec542597a6824","time":"t"},"method":{"name":"mbb","paths":8,"substeps":4},"seed":7}');
CREATE TABLE jobs (
	id TEXT NOT NULL, 
	user_id INTEGER NOT NULL, 
	dataset_id TEXT, 
	name TEXT, 
	kind TEXT NOT NULL, 
	seed INTEGER NOT NULL, 
	version TEXT NOT NULL, 
	status TEXT NOT NULL, 
	error TEXT, 
	size BIGINT NOT NULL, 
	idempotency_key TEXT, 
	request_digest TEXT, 
	stage_number INTEGER NOT NULL, 
	stage_name TEXT NOT NULL, 
	stage_units INTEGER NOT NULL, 
	stage_done INTEGER NOT NULL, 
	next_unit INTEGER NOT NULL, 
	unit_seconds DOUBLE, 
	units_before INTEGER NOT NULL, 
	units_after INTEGER NOT NULL, 
	units_abandoned INTEGER NOT NULL, 
	created_at DOUBLE NOT NULL, 
	dispatched_at DOUBLE, 
	started_at DOUBLE, 
	finished_at DOUBLE, 
	CONSTRAINT pk_jobs PRIMARY KEY (id), 
	CONSTRAINT fk_jobs_dataset_id FOREIGN KEY(dataset_id) REFERENCES datasets (id), 
	CONSTRAINT fk_jobs_user_id FOREIGN KEY(user_id) REFERENCES users (id), 
	CONSTRAINT uq_jobs_user_id_idempotency_key UNIQUE (user_id, idempotency_key)
);
INSERT INTO "jobs" VALUES('1642d07701dc284c',1,NULL,'finished','bootstrap',7,'0.1.0','succeeded',NULL,4410,NULL,NULL,3,'replicates',5,5,5,2.91777678746711899293e-02,10,0,0,1.79757153251954936981e+09,1.79757153412012696267e+09,1.79757153293971729283e+09,1.79757153416271376611e+09);
INSERT INTO "jobs" VALUES('fed647626f48f6d1',1,'5d0ec542597a6824','waiting','fit',7,'0.1.0','queued',NULL,136,NULL,NULL,0,'fit',1,0,0,NULL,0,9,0,1.79757153441402220718e+09,NULL,NULL,NULL);
CREATE TABLE models (
	user_id INTEGER NOT NULL, 
	name TEXT NOT NULL, 
	created_at DOUBLE NOT NULL, 
	size BIGINT NOT NULL, 
	description TEXT NOT NULL, 
	CONSTRAINT pk_models PRIMARY KEY (user_id, name), 
	CONSTRAINT fk_models_user_id FOREIGN KEY(user_id) REFERENCES users (id)
);
INSERT INTO "models" VALUES(1,'decay',1.79757153240183019642e+09,82,'{"states":["X"],"parameters":["k","s"],"drift":{"X":"-k*X"},"diffusion":{"X":"s"}}');
CREATE TABLE outputs (
	job_id TEXT NOT NULL, 
	stage_number INTEGER NOT NULL, 
	first_unit INTEGER NOT NULL, 
	content TEXT NOT NULL, 
	CONSTRAINT pk_outputs PRIMARY KEY (job_id, stage_number, first_unit), 
	CONSTRAINT fk_outputs_job_id FOREIGN KEY(job_id) REFERENCES jobs (id) ON DELETE CASCADE
);
INSERT INTO "outputs" VALUES('1642d07701dc284c',0,0,'[{"chosen":{"theta":[0.10023495093050716,0.5204473325853983,0.14712035743284718],"rho":1.0,"penalty":0.0,"prediction_error":null,"converged":true},"tried":[{"theta":[0.10023495093050716,0.5204473325853983,0.14712035743284718],"rho":1.0,"penalty":0.0,"prediction_error":null,"converged":true}],"usage":[90,438900.0,0.0,0.08090371999969648]}]');
INSERT INTO "outputs" VALUES('1642d07701dc284c',1,0,'[{"monte_carlo_error":0.117945269603509,"euler_bias":0.37714089556402963,"usage":[137,583242.0,0.0,0.04877629099974001]}]');
INSERT INTO "outputs" VALUES('1642d07701dc284c',2,0,'[{"loglik":7.336522881506801,"mean_square":0.0350961796466998,"largest_square":0.1256201503906557,"worst_row":1,"outside":0.0,"lost":0.0,"usage":[1,10098.0,0.0,0.005547796999962884]}]');
INSERT INTO "outputs" VALUES('1642d07701dc284c',2,1,'[{"loglik":7.139833147512565,"mean_square":0.04189401371468646,"largest_square":0.20173361136383738,"worst_row":2,"outside":0.0,"lost":0.0,"usage":[1,10098.0,0.0,0.001235808000274119]},{"loglik":7.31755057460905,"mean_square":0.0353456963723385,"largest_square":0.09557676458371157,"worst_row":1,"outside":0.0,"lost":0.0,"usage":[1,10098.0,0.0,0.0009083639997697901]},{"loglik":7.571239113648291,"mean_square":0.05500348366935268,"largest_square":0.14403330191910604,"worst_row":1,"outside":0.0,"lost":0.0,"usage":[1,10098.0,0.0,0.01403641099932429]},{"loglik":7.606205916527531,"mean_square":0.04791073380190328,"largest_square":0.17892948276190662,"worst_row":1,"outside":0.0,"lost":0.0,"usage":[1,10098.0,0.0,0.0009628860007069306]},{"loglik":7.522605662643839,"mean_square":0.0329814484877928,"largest_square":0.11099751285907287,"worst_row":1,"outside":0.0,"lost":0.0,"usage":[1,10098.0,0.0,0.0008967530011432245]},{"loglik":7.348295980951818,"mean_square":0.016940619098793713,"largest_square":0.06937665176998283,"worst_row":1,"outside":0.0,"lost":0.0,"usage":[1,10098.0,0.0,0.0010833419983100612]},{"loglik":7.3976276068686015,"mean_square":0.06411256236329109,"largest_square":0.18433266747368304,"worst_row":10,"outside":0.0,"lost":0.0,"usage":[1,10098.0,0.0,0.00761734000116121]}]');
INSERT INTO "outputs" VALUES('1642d07701dc284c',3,0,'[{"estimates":{"theta1":0.13466776057111957,"theta2":0.5922065107428808,"theta3":0.07581553076552178},"converged":true,"usage":[62,303996.0,0.0,0.04349009500037937]}]');
INSERT INTO "outputs" VALUES('1642d07701dc284c',3,1,'[{"estimates":{"theta1":0.17685366570178832,"theta2":0.6454671353306618,"theta3":0.14836316239056854},"converged":true,"usage":[62,303996.0,0.0,0.007851689000744955]},{"estimates":{"theta1":0.0849211678472808,"theta2":0.5068540160102496,"theta3":0.0979356296034527},"converged":true,"usage":[62,303996.0,0.0,0.01869516099941393]},{"estimates":{"theta1":0.0035649588792627343,"theta2":0.41375376257365803,"theta3":0.05220103811047338},"converged":true,"usage":[71,347358.0,0.0,0.020256841000446002]},{"estimates":{"theta1":0.19513340889013042,"theta2":0.562260036099651,"theta3":0.10852888148255622},"converged":true,"usage":[67,328086.0,0.0,0.012226386001202627]}]');
CREATE TABLE processes (
	id TEXT NOT NULL, 
	role TEXT NOT NULL, 
	host TEXT NOT NULL, 
	version TEXT NOT NULL, 
	reaches_broker BOOLEAN, 
	expires_at DOUBLE NOT NULL, 
	CONSTRAINT pk_processes PRIMARY KEY (id)
);
CREATE TABLE stages (
	job_id TEXT NOT NULL, 
	number INTEGER NOT NULL, 
	description TEXT NOT NULL, 
	CONSTRAINT pk_stages PRIMARY KEY (job_id, number), 
	CONSTRAINT fk_stages_job_id FOREIGN KEY(job_id) REFERENCES jobs (id) ON DELETE CASCADE
);
INSERT INTO "stages" VALUES('1642d07701dc284c',0,'{"name":"fit","units":1,"units_after":14,"tolerates_failures":false,"context":{"sampling":{"name":"mbb","paths":8,"stepping":{"substeps":4,"max_step":null},"resample":true},"estimate":{"theta":[0.05,0.5,0.05],"rho":1.0,"penalty":0.0,"prediction_error":null,"converged":true},"result":{},"method":{},"warnings":[],"rivals":[],"curvature":null,"evaluations":0,"work":0.0,"compile_s":0.0,"compute_s":0.0}}');
INSERT INTO "stages" VALUES('1642d07701dc284c',1,'{"name":"review","units":1,"units_after":13,"tolerates_failures":false,"context":{"sampling":{"name":"mbb","paths":8,"stepping":{"substeps":4,"max_step":null},"resample":true},"estimate":{"theta":[0.10023495093050716,0.5204473325853983,0.14712035743284718],"rho":1.0,"penalty":0.0,"prediction_error":null,"converged":true},"result":{},"method":{},"warnings":[],"rivals":[],"curvature":null,"evaluations":90,"work":438900.0,"compile_s":0.0,"compute_s":0.08090371999969648}}');
INSERT INTO "stages" VALUES('1642d07701dc284c',2,'{"name":"repeats","units":8,"units_after":5,"tolerates_failures":false,"context":{"sampling":{"name":"mbb","paths":8,"stepping":{"substeps":4,"max_step":null},"resample":true},"estimate":{"theta":[0.10023495093050716,0.5204473325853983,0.14712035743284718],"rho":1.0,"penalty":0.0,"prediction_error":null,"converged":true},"result":{},"method":{"monte_carlo_error":0.117945269603509,"euler_bias":0.37714089556402963},"warnings":[{"code":"euler_bias","message":"The length of the Euler steps moves the estimates by about 0.38 standard errors. Use more substeps, or the method \"auto\"."}],"rivals":[],"curvature":null,"evaluations":227,"work":1022142.0,"compile_s":0.0,"compute_s":0.1296800109994365}}');
INSERT INTO "stages" VALUES('1642d07701dc284c',3,'{"name":"replicates","units":5,"units_after":0,"tolerates_failures":true,"context":{"sampling":{"name":"mbb","paths":8,"stepping":{"substeps":4,"max_step":null},"resample":true},"estimate":{"theta":[0.10023495093050716,0.5204473325853983,0.14712035743284718],"rho":1.0,"penalty":0.0,"prediction_error":null,"converged":true},"result":{"loglik":7.415348624367747,"loglik_se":0.053875588493244114,"diagnostics":{"effective_sample_size":7.6837329998471535,"smallest_effective_sample_size":7.024784206813946,"boundary_fraction":0.0,"lost_fraction":0.0}},"method":{"monte_carlo_error":0.117945269603509,"euler_bias":0.37714089556402963},"warnings":[{"code":"euler_bias","message":"The length of the Euler steps moves the estimates by about 0.38 standard errors. Use more substeps, or the method \"auto\"."}],"rivals":[],"curvature":null,"evaluations":235,"work":1102926.0,"compile_s":0.0,"compute_s":0.161968712000089}}');
INSERT INTO "stages" VALUES('fed647626f48f6d1',0,'{"name":"fit","units":1,"units_after":9,"tolerates_failures":false,"context":{"sampling":{"name":"mbb","paths":8,"stepping":{"substeps":4,"max_step":null},"resample":true},"estimate":{"theta":[0.05,0.5,0.05],"rho":1.0,"penalty":0.0,"prediction_error":null,"converged":true},"result":{},"method":{},"warnings":[],"rivals":[],"curvature":null,"evaluations":0,"work":0.0,"compile_s":0.0,"compute_s":0.0}}');
CREATE TABLE tokens (
	id TEXT NOT NULL, 
	user_id INTEGER NOT NULL, 
	digest TEXT NOT NULL, 
	created_at DOUBLE NOT NULL, 
	CONSTRAINT pk_tokens PRIMARY KEY (id), 
	CONSTRAINT fk_tokens_user_id FOREIGN KEY(user_id) REFERENCES users (id) ON DELETE CASCADE, 
	CONSTRAINT uq_tokens_digest UNIQUE (digest)
);
INSERT INTO "tokens" VALUES('b69f74780cf1583a',1,'cca8d87faef6fdb01bb69ca618a86a02c6706e8f406acdfa83a8c22f486741d0',1.79757153199590396881e+09);
CREATE TABLE users (
	id INTEGER NOT NULL, 
	name TEXT NOT NULL, 
	admin BOOLEAN NOT NULL, 
	created_at DOUBLE NOT NULL, 
	CONSTRAINT pk_users PRIMARY KEY (id), 
	CONSTRAINT uq_users_name UNIQUE (name)
);
INSERT INTO "users" VALUES(1,'ann',0,1.79757153199349713323e+09);
CREATE INDEX ix_datasets_user_id ON datasets (user_id);
CREATE INDEX ix_jobs_dataset_id ON jobs (dataset_id);
CREATE INDEX ix_jobs_status ON jobs (status);
CREATE INDEX ix_jobs_user_id_created_at ON jobs (user_id, created_at);
CREATE INDEX ix_batches_job_id ON batches (job_id);
COMMIT;
